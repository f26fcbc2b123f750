/** The `explain` command: how the node would answer a Map-Request for an EID, and why. Nothing is sent. */

import { setName } from "../decent/pull/pull-directory.ts";
import { GAP_CAUSES } from "../mapserver/gaps.ts";
import type { MappingSystem } from "../node/mapping-system.ts";
import type { LispNode } from "../node/node.ts";
import type { Decision } from "../resolver/decision.ts";
import type { Query } from "../resolver/query.ts";
import { ORIGINS } from "../store/mapping.ts";
import { around } from "../store/overlap.ts";
import { ipAddress } from "../wire/address.ts";
import { Reader } from "../wire/bytes.ts";
import { describeRecord, type RecordView } from "../wire/describe.ts";
import { type Eid, firstAddress } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import type { Ip } from "../wire/ip.ts";
import { CONTROL_PORT, formatIp } from "../wire/ip.ts";
import { REPLY_HEADER_SIZE } from "../wire/map-reply.ts";
import type { RequestRecord } from "../wire/map-request.ts";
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
  /**
   * The NERD entry that this node's ITR uses, when it has no mapping from the mapping system to use instead.
   */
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

type Outcome = Pick<Explanation, "decision" | "reason" | "reply">;

/** Any port but 4342, so that the request counts as a client's and not as another Map-Server's. */
const CLIENT_PORT = 49_152;

/** The request that `lig` would send from this machine. */
function clientQuery(rlocs: readonly Ip[], record: RequestRecord): Query {
  const [ip = new Uint8Array(4)] = rlocs;
  const buffer = new Uint8Array(0);
  const from = { ip, port: CLIENT_PORT };
  return {
    request: {
      type: "map-request",
      flags: 0,
      nonce: { high: 0, low: 0 },
      itrRlocs: rlocs.map(ipAddress),
      records: [record],
    },
    datagram: { buffer, start: 0, end: 0, from, to: { ip, port: CONTROL_PORT } },
    ecm: {
      sourcePort: CLIENT_PORT,
      destinationPort: CONTROL_PORT,
      payload: new Reader(buffer),
      innerStart: 0,
      ddt: false,
      ad: undefined,
    },
    replyPort: CLIENT_PORT,
  };
}

function describeDecision(decision: Decision, inSites: boolean): Outcome {
  switch (decision.action) {
    case "authoritative-reply":
      return {
        decision: "authoritative-reply",
        reason: `this node is its ETR${decision.held ? ", and did not ask for proxy replies" : ""}`,
        reply: decision.records.map(describeRecord),
      };
    case "map-server-reply": {
      const reply = decision.records.map(describeRecord);
      if (decision.records[0]?.locators.length)
        return { decision: "proxy-reply", reason: "it is registered here", reply };
      const reason = inSites ? "it is under a site, but no ETR has registered it" : "it is under no site";
      return { decision: "negative-reply", reason, reply };
    }
    case "silence":
      return {
        decision: "drop",
        reason: `its registration may be about to come: ${GAP_CAUSES[decision.cause]}`,
      };
    case "subscription":
      return describeDecision(decision.otherwise(), inSites);
    case "forward-to-etr":
      return { decision: "forward-to-etr", reason: "its ETR did not ask for proxy replies" };
    case "cannot-sign":
      return { decision: "negative-reply", reason: "its ETR cannot sign a reply with LISP-SEC" };
    case "forward":
      return {
        decision: "forward",
        reason: `this node is not its Map-Server, and asks ${decision.resolvers.map(formatIp).join(" or ")}`,
      };
    case "drop":
      return { decision: "drop", reason: decision.cause };
  }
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
  const record = { eid, subscribe: false };
  const decision = system.mapResolver.decide(clientQuery(network.rlocs, record), record, room);
  const matches = ORIGINS.flatMap((origin) => system.store.match(origin, eid) ?? []);
  const isOwn = system.decent.directory.mapResolversFor(eid) === "self";
  const copy = node.host.nerd?.match(eid, system.store.match(isOwn ? "registered" : "cached", eid)?.record);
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
    ...describeDecision(decision, system.sites.spaceOf(eid) !== undefined),
  };
}
