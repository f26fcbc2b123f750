import type { Directory } from "../decent/directory.ts";
import type { Context } from "../host/context.ts";
import type { DropReason } from "../host/drop-reasons.ts";
import type { Publisher } from "../mapserver/pubsub/publisher.ts";
import type { Ends } from "../peer/path.ts";
import type { Entry, Mapping } from "../store/mapping.ts";
import { around } from "../store/overlap.ts";
import { isOwnKindOwner } from "../store/owner.ts";
import { ipOf } from "../wire/address.ts";
import { sameBytes } from "../wire/bytes.ts";
import { covers, type Eid, firstAddress } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import { CONTROL_PORT, type Ip, includesIp } from "../wire/ip.ts";
import { isUnsubscribe, type RequestRecord } from "../wire/map-request.ts";
import type { SecPolicy } from "../wire/otk.ts";
import { Action, compareAddresses, emptyRecord, type MappingRecord } from "../wire/record.ts";
import { wantsLengths, withRegisteredLength } from "../wire/registered-length.ts";
import type { Etr } from "../xtr/etr/etr.ts";
import type { Itr } from "../xtr/itr/itr.ts";
import type { AnsweredItrs } from "./answered-itrs.ts";
import { errandFor } from "./forwarded-request.ts";
import type { Forwarder } from "./forwarder.ts";
import type { Lookup } from "./lookup.ts";
import type { LoopGuard } from "./loop-guard.ts";
import { forEtr, forMapServer } from "./protection.ts";
import { isFirstHand, itrEndpoints, type Query } from "./query.ts";
import type { Reply } from "./reply.ts";

/** Minutes. */
const CANT_SIGN_TTL = 1;
/** Minutes for which an ITR that got no answer is told when there is one, and for which a subscriber is remembered. */
const [UNANSWERED_TTL, SUBSCRIBER_TTL] = [1, 24 * 60];
/**
 * What forwarding adds to a request's cost, in messages. The next router holds this one to a rate too, and no single
 * client may use that up: neither at a Map-Server, nor at the ETR behind it.
 */
const [MAP_SERVER_COST, ETR_COST] = [4, 1];

export interface ResolverParts {
  readonly directory: Pick<Directory, "mapResolversFor" | "addressFor">;
  readonly lookup: Lookup;
  readonly forwarder: Forwarder;
  readonly loops: LoopGuard;
  readonly etr: Pick<Etr, "match" | "answer">;
  readonly itr: Pick<Itr, "resolve" | "isBusy">;
  /** A plain xTR is sent requests only because of its own EIDs. */
  readonly plainXtr: boolean;
  readonly publisher: Pick<Publisher, "subscribe" | "unsubscribe"> | undefined;
  readonly neighbours: (eid: Eid) => number;
  readonly answered: Pick<AnsweredItrs, "note" | "noteAsker">;
  readonly security: () => SecPolicy | undefined;
  readonly throttle: { allowsMore(query: Query, count: number): boolean };
}

/** Answers, forwards or denies each record of a Map-Request (RFC 9301 §8.3, §8.4). */
export class MapResolver {
  constructor(
    private readonly context: Pick<Context, "network" | "peers" | "drops">,
    private readonly parts: ResolverParts,
  ) {}

  /** Adds to `reply` whatever can be answered now. */
  resolve(query: Query, record: RequestRecord, reply: Reply): void {
    const { directory, etr, answered } = this.parts;
    const { eid } = record;
    const resolvers = directory.mapResolversFor(eid);
    const local = query.protection || (resolvers === "self" && query.ecm) ? undefined : etr.match(eid);
    if (local && this.isForEtr(query, local, resolvers)) reply.add(etr.answer(local, eid, reply.room));
    else if (resolvers !== "self") this.toResolvers(query, record, resolvers, reply);
    else if (!isUnsubscribe(query.request) && this.holdsBack(query, eid, reply)) return;
    else if (record.subscribe && this.toPublisher(query, eid, reply))
      answered.noteAsker(query, reply.to, eid, eid, SUBSCRIBER_TTL);
    else this.fromStore(query, record, reply);
  }

  private fromStore(query: Query, record: RequestRecord, reply: Reply): void {
    const { lookup } = this.parts;
    const { eid } = record;
    const lengths = wantsLengths(query.request.identity);
    const verdict = lookup.decide(eid, reply.room, lengths);
    if (!Array.isArray(verdict)) {
      this.note(query, reply, eid, { eid: lookup.scopeOf(verdict, eid), ttl: verdict.record.ttl });
      this.toEtr(query, record, verdict, reply);
      return;
    }
    const [best] = verdict;
    this.note(query, reply, eid, best);
    reply.add(lengths && best ? withRegisteredLength(verdict, lookup.matchedLength(best.eid)) : verdict);
  }

  private note(query: Query, reply: Reply, asked: Eid, answer?: Pick<MappingRecord, "eid" | "ttl">): void {
    if (answer) this.parts.answered.note(query, reply.to, asked, answer.eid, answer.ttl);
  }

  /** Silence makes the ITR ask again, or ask elsewhere; a wrong reply it would believe. */
  private holdsBack(query: Query, eid: Eid, reply: Reply): boolean {
    if (!this.parts.lookup.lacks(eid)) return false;
    this.context.drops.tally("aligning", "a Map-Request for an EID whose registration may be about to come");
    this.note(query, reply, eid, { eid, ttl: UNANSWERED_TTL });
    return true;
  }

  /** Returns whether it was taken as a subscription, or the end of one. */
  private toPublisher(query: Query, eid: Eid, { to: from }: Reply): boolean {
    const { publisher } = this.parts;
    const { identity, nonce } = query.request;
    if (!publisher || !identity) return false;
    const request = { identity, nonce, eid, from, sender: query.datagram.from.ip };
    if (!isUnsubscribe(query.request))
      return publisher.subscribe(request, itrEndpoints(query, this.context.network));
    publisher.unsubscribe(request);
    return true;
  }

  /**
   * Nothing in an ECM says whether it is for the Map-Resolver or the ETR. It matters, because another
   * router may have registered a more-specific of our EID at a set that we cannot see into.
   */
  private isForEtr(query: Query, local: Mapping, resolvers: readonly Ip[] | "self"): boolean {
    if (!query.ecm || this.parts.plainXtr) return true;
    return !local.proxy && resolvers !== "self" && (!isFirstHand(query) || isFrom(query, resolvers));
  }

  private toEtr(query: Query, record: RequestRecord, mapping: Mapping, reply: Reply): void {
    const { etr, forwarder, directory, lookup } = this.parts;
    const { eid } = record;
    const { protection, request } = query;
    const local = etr.match(eid);
    if (local && local.eid.length >= mapping.eid.length) {
      reply.add(etr.answer(local, eid, reply.room));
      return;
    }
    const able = protection ? mapping.active.filter((entry) => lookup.secKeyOf(entry)) : mapping.active;
    const paths = this.pathsToEtr(mapping, able, directory.addressFor?.(eid));
    if (able.length === 0) denyUnsigned(reply, lookup.scopeOf(mapping, eid));
    else if (paths.length === 0 && able.every(({ owner }) => isOwnKindOwner(owner))) {
      // It is in the other address family, and has registered all its locators.
      const verdict = lookup.decide(eid, reply.room, true);
      if (Array.isArray(verdict)) reply.add(verdict);
    } else if (paths.length === 0)
      this.drop("no-route", query, eid, "its ETR has no locator that this node can reach");
    else {
      // The reply does not come here, so only the ITR's retry shows that a path has failed.
      const tries = this.admit(query, eid, ETR_COST);
      const to = tries === undefined ? undefined : paths[tries % paths.length];
      if (!to) return;
      const key = protection && lookup.secKeyOf(to.entry);
      const etrCantSign = able.length < mapping.active.length;
      const ad =
        key &&
        forEtr(protection, { prefixes: [lookup.scopeOf(mapping, eid)], etrCantSign }, key, request.nonce);
      forwarder.send(errandFor(query, record, ad), to.path);
    }
  }

  /** The ways to the ETRs that have made these entries of `mapping`, best first. They know this node by `local`. */
  private pathsToEtr(
    mapping: Mapping,
    entries: readonly Entry[],
    local: Ip | undefined,
  ): { path: Ends; entry: Entry }[] {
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

  private toResolvers(query: Query, record: RequestRecord, resolvers: readonly Ip[], reply: Reply): void {
    const { eid } = record;
    if (resolvers.length === 0) {
      this.drop("no-route", query, eid, "no Map-Server is known for it; see `show sets`");
      return;
    }
    if (isFrom(query, resolvers) && !isFirstHand(query)) {
      this.drop("not-our-eid", query, eid, "its own Map-Server sent it here, and it is not this ETR's");
      return;
    }
    const families = query.request.itrRlocs.map((rloc) => ipOf(rloc)?.length);
    const able = resolvers.filter((ip) => families.includes(ip.length) || isUnsubscribe(query.request));
    const floor = this.parts.neighbours(eid);
    if (this.admit(query, eid, MAP_SERVER_COST) === undefined) return;
    const relay = (): void => this.relay(query, eid, floor, reply);
    const lastResort = able.length < resolvers.length ? relay : undefined;
    const key = this.parts.security()?.key;
    const ad = query.protection && key && forMapServer(query.protection, key, query.request.nonce);
    if (floor > 0) relay();
    else this.parts.forwarder.forward({ ...errandFor(query, record, ad), lastResort }, able);
  }

  /**
   * Asks in the client's place: where the client and the living servers share no address family, or where the
   * answer must be cut to `floor` bits so that it hides none of this node's layers.
   */
  private relay(query: Query, eid: Eid, floor: number, reply: Reply): void {
    const { protection } = query;
    if (this.parts.itr.isBusy) {
      this.drop("table-full", query, eid, "too many lookups are in flight to make one for a client");
      return;
    }
    this.parts.itr.resolve(eid, (outcome) => {
      if ("failure" in outcome) return;
      const [best, ...inside] = outcome.records;
      if (!best) return;
      const top = best.eid.length < floor ? around(firstAddress(eid), floor) : best.eid;
      const records = [{ ...best, eid: top }, ...inside.filter((record) => covers(top, record.eid))];
      const answer = records.map((record) => ({ ...record, authoritative: false }));
      this.note(query, reply, eid, answer[0]);
      // This node vouches for nothing that it was told unprotected, not even the prefix.
      if (protection && !outcome.protected) denyUnsigned(reply, eid);
      else if (outcome.etrCantSign) reply.sendCannotSign(answer);
      else reply.add(answer);
      reply.send();
    });
  }

  /** How often the request has been forwarded before, or undefined where it may not be forwarded. */
  private admit(query: Query, eid: Eid, cost: number): number | undefined {
    if (!this.parts.throttle.allowsMore(query, cost)) return undefined;
    const tries = this.parts.loops.admit(query.request.nonce, eid);
    if (tries === undefined)
      this.drop("loop", query, eid, "it keeps coming back; compare the routers' settings and DNS answers");
    return tries;
  }

  private drop(reason: DropReason, query: Query, eid: Eid, cause: string): void {
    this.context.drops.count(
      reason,
      query.datagram.from,
      () => `a Map-Request for ${formatEid(eid)}: ${cause}`,
    );
  }
}

function isFrom({ datagram }: Query, servers: readonly Ip[]): boolean {
  return datagram.from.port === CONTROL_PORT && includesIp(servers, datagram.from.ip);
}

/** RFC 9303 §6.7, the third rule: a Protected Map-Request has no protected answer. */
function denyUnsigned(reply: Reply, scope: Eid): void {
  reply.sendCannotSign([{ ...emptyRecord(scope, CANT_SIGN_TTL), action: Action.policyDenied }]);
}
