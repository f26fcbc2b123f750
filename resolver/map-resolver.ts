/**
 * The Map-Resolver decides what becomes of each record of a Map-Request (RFC 9301 §8.3, §8.4). It sends
 * nothing and changes nothing, so `explain` can ask it too. A Map-Request passes through three steps:
 *
 *  1. node/request-handler.ts checks the request and chooses the mapping system.
 *  2. This file decides. The directory says whether this node is the EID's Map-Server. If it is,
 *     lookup.ts finds the answer in the store, or the ETR that must give it.
 *  3. responder.ts carries the decision out: it replies, forwards the request or counts a drop.
 */

import type { Directory } from "../decent/directory.ts";
import type { Context } from "../host/context.ts";
import type { DropReason } from "../host/drop-reasons.ts";
import type { Entry, Mapping } from "../store/mapping.ts";
import { ipOf } from "../wire/address.ts";
import { sameBytes } from "../wire/bytes.ts";
import type { Eid } from "../wire/eid.ts";
import { CONTROL_PORT, type Ip, includesIp } from "../wire/ip.ts";
import { isUnsubscribe, type RequestRecord } from "../wire/map-request.ts";
import { withRegisteredLength } from "../wire/map-version.ts";
import { compareAddresses } from "../wire/record.ts";
import { hasDecentSiteId, wantsRegisteredLength } from "../wire/site-id.ts";
import type { Etr } from "../xtr/etr/etr.ts";
import type { Decision, EtrPath } from "./decision.ts";
import type { Lookup } from "./lookup.ts";
import { isFirstHand, type Query } from "./query.ts";

/** Minutes for which an ITR that got no answer is told when there is one. */
const UNANSWERED_TTL = 1;

export interface ResolverParts {
  readonly directory: Pick<Directory, "mapResolversFor" | "addressFor">;
  readonly lookup: Lookup;
  readonly etr: Pick<Etr, "match" | "answer">;
  /** A plain xTR is sent requests only because of its own EIDs. */
  readonly isPlainXtr: () => boolean;
  /** The shortest prefix around an EID that covers no mapping of the node's other mapping systems. */
  readonly minPrefixLength: (eid: Eid) => number;
}

export class MapResolver {
  constructor(
    private readonly context: Pick<Context, "network" | "peers">,
    private readonly parts: ResolverParts,
  ) {}

  /** @param room the bytes that the answer may take */
  decide(query: Query, { eid, subscribe }: RequestRecord, room: number): Decision {
    const { directory, etr, lookup } = this.parts;
    const resolvers = directory.mapResolversFor(eid);
    const local = query.protection || (resolvers === "self" && query.ecm) ? undefined : etr.match(eid);
    if (local && this.isForEtr(query, local, resolvers))
      return { action: "authoritative-reply", records: etr.answer(local, eid, room) };
    if (resolvers !== "self") return this.toResolvers(query, eid, resolvers);
    const cause = isUnsubscribe(query.request) ? undefined : lookup.lacks(eid);
    if (cause) return { action: "silence", cause, held: { eid, ttl: UNANSWERED_TTL } };
    if (subscribe) return { action: "subscription", otherwise: () => this.fromStore(query, eid, room) };
    return this.fromStore(query, eid, room);
  }

  private fromStore(query: Query, eid: Eid, room: number): Decision {
    const { lookup } = this.parts;
    const withLength = wantsRegisteredLength(query.request.identity);
    const verdict = lookup.decide(eid, room, withLength);
    if (verdict.by === "etr") return this.toEtr(query, eid, verdict.mapping, room);
    const { records } = verdict;
    const held = records[0];
    return {
      action: "map-server-reply",
      records: withLength && held ? withRegisteredLength(records, lookup.matchedLength(held.eid)) : records,
      held,
    };
  }

  /**
   * Nothing in an ECM says whether it is for the Map-Resolver or the ETR. It matters, because another
   * router may have registered a more-specific of our EID at a set that we cannot see into.
   */
  private isForEtr(query: Query, local: Mapping, resolvers: readonly Ip[] | "self"): boolean {
    if (!query.ecm || this.parts.isPlainXtr()) return true;
    return !local.proxy && resolvers !== "self" && (!isFirstHand(query) || isFrom(query, resolvers));
  }

  private toEtr({ protection }: Query, eid: Eid, mapping: Mapping, room: number): Decision {
    const { etr, directory, lookup } = this.parts;
    const scope = lookup.scopeOf(mapping, eid);
    const held = { eid: scope, ttl: mapping.record.ttl };
    const local = etr.match(eid);
    if (local && local.eid.length >= mapping.eid.length)
      return { action: "authoritative-reply", records: etr.answer(local, eid, room), held };
    const able = protection ? mapping.active.filter((entry) => lookup.secKeyOf(entry)) : mapping.active;
    if (able.length === 0) return { action: "cannot-sign", scope, held };
    const paths = this.pathsToEtr(mapping, able, directory.addressFor?.(eid));
    if (paths.length > 0)
      return {
        action: "forward-to-etr",
        paths,
        scope,
        etrCantSign: able.length < mapping.active.length,
        held,
      };
    if (!able.every(({ owner }) => hasDecentSiteId(owner.identity)))
      return { ...drop("no-route", "its ETR has no locator that this node can reach"), held };
    // The ETR is in the other address family. It has registered all its locators, so this node can answer for
    // it.
    const verdict = lookup.decide(eid, room, true);
    return { action: "map-server-reply", records: verdict.by === "map-server" ? verdict.records : [], held };
  }

  /**
   * The ways to the ETRs that have made these entries of `mapping`, best first. They know this node by
   * `local`.
   */
  private pathsToEtr(mapping: Mapping, entries: readonly Entry[], local: Ip | undefined): EtrPath[] {
    const { network, peers } = this.context;
    const candidates = mapping.record.locators
      .toSorted((a, b) => Number(b.reachable) - Number(a.reachable) || a.priority - b.priority)
      .flatMap(({ address }) => {
        const ip = ipOf(address);
        if (!ip || includesIp(network.rlocs, ip)) return [];
        const sender = entries.find(({ source }) => source && sameBytes(source, ip));
        const entry =
          sender ??
          entries.find(({ record }) =>
            record.locators.some((each) => compareAddresses(each.address, address) === 0),
          );
        const paths = entry ? peers.pathsTo(ip).filter(({ to }) => sameBytes(to, ip)) : [];
        return paths.flatMap((path) => {
          // The locator that a registration came from is known to be up.
          const rank =
            (path.state === "down" ? 4 : 0) +
            (sender ? 0 : 2) +
            (local && sameBytes(path.from, local) ? 0 : 1);
          return entry ? [{ path, entry, rank }] : [];
        });
      });
    return candidates.sort((a, b) => a.rank - b.rank);
  }

  private toResolvers(query: Query, eid: Eid, resolvers: readonly Ip[]): Decision {
    if (resolvers.length === 0) return drop("no-route", 'no Map-Server is known for it; see "show sets"');
    if (isFrom(query, resolvers) && !isFirstHand(query))
      return drop("not-our-eid", "its own Map-Server sent it here, and it is not this ETR's");
    const families = query.request.itrRlocs.map((rloc) => ipOf(rloc)?.length);
    const able = resolvers.filter((ip) => families.includes(ip.length) || isUnsubscribe(query.request));
    return { action: "forward", resolvers, able, minPrefixLength: this.parts.minPrefixLength(eid) };
  }
}

function drop(reason: DropReason, cause: string): Decision {
  return { action: "drop", reason, cause };
}

function isFrom({ datagram }: Query, servers: readonly Ip[]): boolean {
  return datagram.from.port === CONTROL_PORT && includesIp(servers, datagram.from.ip);
}
