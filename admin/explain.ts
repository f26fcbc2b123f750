/** Why a node answers as it does for one EID. Nothing is sent. */
import { setName } from "../decent/pull/pull-directory.ts";
import { GAP_CAUSES } from "../mapserver/gaps.ts";
import type { MappingSystem } from "../node/mapping-system.ts";
import type { LispNode } from "../node/node.ts";
import { ORIGINS } from "../store/mapping.ts";
import { around } from "../store/overlap.ts";
import { describeRecord, type RecordView } from "../wire/describe.ts";
import { type Eid, firstAddress } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import { formatIp } from "../wire/ip.ts";
import { REPLY_HEADER_SIZE } from "../wire/map-reply.ts";
import { describeMapping, type MappingView } from "./views.ts";

export interface Explanation {
  readonly eid: string;
  readonly layer: string | undefined;
  readonly site: { readonly name: string; readonly prefix: string } | undefined;
  /** Pull mode only. */
  readonly hash:
    | { readonly string: string; readonly index: number; readonly name: string; readonly block: string }
    | undefined;
  /** The Map-Servers that a registration of it goes to. */
  readonly servers: readonly string[];
  /** The best match of each origin, in order of precedence. */
  readonly entries: readonly MappingView[];
  /** The NERD entry that this node's ITR uses, for want of a live mapping. */
  readonly nerd: (RecordView & { readonly database: string }) | undefined;
  readonly decision:
    | "proxy-reply"
    | "authoritative-reply"
    | "negative-reply"
    | "forward-to-etr"
    | "forward"
    | "drop";
  readonly reason: string;
  readonly reply?: readonly RecordView[];
}

type Decision = Pick<Explanation, "decision" | "reason" | "reply">;

function decideHere(system: MappingSystem, eid: Eid, room: number): Decision {
  const cause = system.lookup.lacks(eid);
  if (cause)
    return { decision: "drop", reason: `its registration may be about to come: ${GAP_CAUSES[cause]}` };
  const verdict = system.lookup.decide(eid, room);
  if (!Array.isArray(verdict)) {
    const own = system.store.get("local", verdict.eid);
    if (!own) return { decision: "forward-to-etr", reason: "its ETR did not ask for proxy replies" };
    const reply = system.etr.answer(own, eid, room).map(describeRecord);
    return {
      decision: "authoritative-reply",
      reason: "this node is its ETR, and did not ask for proxy replies",
      reply,
    };
  }
  const reply = verdict.map(describeRecord);
  if (verdict[0]?.locators.length) return { decision: "proxy-reply", reason: "it is registered here", reply };
  const reason = system.sites.spaceOf(eid)
    ? "it is under a site, but no ETR has registered it"
    : "it is under no site";
  return { decision: "negative-reply", reason, reply };
}

function decide(system: MappingSystem, eid: Eid, room: number): Decision {
  const resolvers = system.decent.directory.mapResolversFor(eid);
  if (resolvers === "self") return decideHere(system, eid, room);
  const own = system.mapServer ? undefined : system.etr.match(eid);
  if (own) {
    const reply = system.etr.answer(own, eid, room).map(describeRecord);
    return { decision: "authoritative-reply", reason: "this node is its ETR", reply };
  }
  if (resolvers.length === 0)
    return { decision: "drop", reason: 'no Map-Server is known for it; see "show sets"' };
  return {
    decision: "forward",
    reason: `this node is not its Map-Server, and asks ${resolvers.map(formatIp).join(" or ")}`,
  };
}

function hashOf({ decent, config }: MappingSystem, eid: Eid): Explanation["hash"] {
  const hash = decent.pull?.hash;
  if (!hash || config.directory.mode !== "pull") return undefined;
  const address = firstAddress(eid);
  const { index, length } = hash.blockOf(address);
  const string = new TextDecoder().decode(hash.stringOf(address));
  return {
    string,
    index,
    name: setName(index, config.directory.domain),
    block: formatEid(around(address, length)),
  };
}

export function explain(node: LispNode, system: MappingSystem, eid: Eid): Explanation {
  const { network } = node.context;
  const site = system.sites.ownerOf(eid);
  const prefix = system.sites.prefixOf(eid);
  const room = Math.min(...network.rlocs.map((rloc) => network.room(rloc))) - REPLY_HEADER_SIZE;
  const matches = ORIGINS.flatMap((origin) => system.store.match(origin, eid) ?? []);
  const isOwn = system.decent.directory.mapResolversFor(eid) === "self";
  const copy = node.shared.host.nerd?.match(
    eid,
    system.store.match(isOwn ? "registered" : "cached", eid)?.record,
  );
  return {
    eid: formatEid(eid),
    layer: node.systems.all.length > 1 ? system.config.name : undefined,
    site: site && prefix && { name: site.name, prefix: formatEid(prefix) },
    hash: hashOf(system, eid),
    servers: system.decent.directory
      .mapServersFor(eid)
      .flatMap(({ address, multicast }) => (multicast ? [] : [formatIp(address)])),
    entries: matches.map((mapping) => describeMapping(node, mapping)),
    nerd: copy && { database: copy.database, ...describeRecord(copy.record) },
    ...decide(system, eid, room),
  };
}
