/**
 * The requests that a running node accepts, and their handlers. A request passes through these steps:
 *
 * 1. A command sends it as a line of JSON (cli/client.ts) to the control socket (control-socket.ts).
 * 2. daemon/daemon.ts handles `reload` itself, and passes any other request to `handleRequest`. The library
 *    (library/node.ts) calls `handleRequest` directly, without the socket.
 * 3. `handleRequest` validates it against `REQUEST`, and calls its handler: views.ts for `show`, explain.ts,
 *    doctor.ts, dncp-requests.ts for `trust` and `reshard`, or this file for `lig`, `add` and `remove`.
 * 4. The handler returns rows of plain data. The control socket sends each as a line of JSON, and the command
 *    prints them.
 */

import { z } from "zod";
import { MERGE_NEEDS_PROXY } from "../config/sites.ts";
import { MAX_MODULUS } from "../decent/pull/hash.ts";
import type { MappingSystem } from "../node/mapping-system.ts";
import type { LispNode } from "../node/node.ts";
import { describeRecord, type RecordView } from "../wire/describe.ts";
import { asGroup, type Eid, isGroupEid } from "../wire/eid.ts";
import { formatEid, parseEid } from "../wire/eid-text.ts";
import { formatIp, TextError } from "../wire/ip.ts";
import type { Outcome } from "../xtr/itr/itr.ts";
import { handleReshard, handleTrust } from "./dncp-requests.ts";
import { examine } from "./doctor.ts";
import { explain } from "./explain.ts";
import { TOPICS, type Topic } from "./topics.ts";
import { view } from "./views.ts";

const layer = z.string().optional();

const REQUEST = z.discriminatedUnion("command", [
  z.object({ command: z.literal("show"), layer, topic: z.enum(Object.keys(TOPICS) as Topic[]) }),
  z.object({ command: z.literal("lig"), layer, eid: z.string(), refresh: z.boolean() }),
  z.object({
    command: z.literal("add"),
    layer,
    eids: z.array(z.string()),
    ttl: z.int().min(1).max(0x7fffffff),
    proxyReply: z.boolean(),
    merge: z.boolean(),
    persist: z.boolean().optional(),
  }),
  z.object({ command: z.literal("doctor"), eid: z.string().optional() }),
  z.object({
    command: z.literal("trust"),
    action: z.enum(["list", "allow", "deny", "window"]),
    who: z.string().optional(),
    duration: z.number().optional(),
  }),
  z.object({
    command: z.literal("reshard"),
    modulus: z.int().min(1).max(MAX_MODULUS).optional(),
    abort: z.boolean().optional(),
  }),
  z.object({ command: z.literal("explain"), layer, eid: z.string() }),
  z.object({ command: z.literal("remove"), layer, eids: z.array(z.string()) }),
]);

const RELOAD = z.object({ command: z.literal("reload") });

export type Request = z.infer<typeof REQUEST | typeof RELOAD>;

/** A reload is handled by daemon/daemon.ts and not by `handleRequest`. */
export function isReload(input: unknown): boolean {
  return RELOAD.safeParse(input).success;
}

export interface LigResult {
  readonly query: string;
  /** Who answered. */
  readonly from: string | undefined;
  /** The NERD database that had the answer. */
  readonly database?: string;
  /** Milliseconds; absent where the map-cache had the answer. */
  readonly rtt?: number;
  readonly records: readonly RecordView[];
  /** The answer was authenticated by LISP-SEC or with the PubSubKey. Absent if it came from the map-cache. */
  readonly protected?: boolean | undefined;
  readonly etrCantSign?: boolean | undefined;
}

function answering({ systems }: LispNode, eid: Eid, name: string | undefined): MappingSystem {
  return name === undefined ? systems.answering(eid) : systems.named(name);
}

async function lig(node: LispNode, request: Extract<Request, { command: "lig" }>): Promise<LigResult> {
  const { context } = node;
  const { refresh } = request;
  const eid = asGroup(parseEid(request.eid));
  const { systems } = node;
  if (request.layer === undefined && systems.startCoreLookup(eid))
    await new Promise<void>((resolve) => systems.afterCore(eid, resolve));
  const system = answering(node, eid, request.layer);
  const query = formatEid(eid);
  // Finding the route marks the mapping as in use, as forwarding a packet to the EID would.
  const live = system.routes.find(eid)?.record;
  const isOwn = system.decent.directory.mapResolversFor(eid) === "self";
  const cached = refresh || isOwn ? undefined : system.itr.cache.match(eid);
  const copy = refresh ? undefined : node.host.nerd?.match(eid, live);
  if (copy) {
    if (!live) system.itr.resolve(eid, () => undefined);
    return { query, from: undefined, database: copy.database, records: [describeRecord(copy.record)] };
  }
  if (cached) {
    const source = cached.entries[0]?.source;
    return { query, from: source && formatIp(source), records: [describeRecord(cached.record)] };
  }
  const start = context.clock.now();
  const outcome = await new Promise<Outcome>((resolve) => system.itr.resolve(eid, resolve));
  if ("failure" in outcome) throw new Error(`cannot look up ${query}: ${outcome.failure}`);
  const rtt = Number((context.clock.now() - start).toFixed(3));
  const { records, from, ...security } = outcome;
  return { query, from: formatIp(from), rtt, records: records.map(describeRecord), ...security };
}

/**
 * Pairs each EID with its mapping system: the one that `layer` names, or else the one that passes `test` for
 * that EID, or else the core.
 */
function withSystems(
  { systems }: LispNode,
  request: { readonly eids: readonly string[]; readonly layer?: string | undefined },
  test: (system: MappingSystem, eid: Eid) => unknown,
): { eid: Eid; system: MappingSystem }[] {
  return request.eids.map(parseEid).map((eid) => {
    const named = request.layer === undefined ? undefined : systems.named(request.layer);
    return { eid, system: named ?? systems.only(eid, (system) => test(system, eid)) };
  });
}

function add(node: LispNode, request: Extract<Request, { command: "add" }>): object[] {
  // Check every EID before adding any, so that a bad one leaves the node unchanged.
  const all = withSystems(node, request, ({ sites }, eid) => sites.ownerOf(eid)).map((each) => ({
    ...each,
    site: each.system.siteFor(each.eid),
  }));
  for (const { eid, system } of all) {
    if (!request.proxyReply && (request.merge || isGroupEid(eid)))
      throw new TextError(`--no-proxy-reply: ${MERGE_NEEDS_PROXY}`);
    if (system.registrar.get(eid)?.kind === "configured") {
      throw new Error(
        `${formatEid(eid)} is registered from the configuration already; remove it first to change it`,
      );
    }
  }
  const { persistent } = node.eidSources;
  if (request.persist) persistent.add(all.map(({ eid, system }) => [system, { ...request, eid }]));
  else persistent.remove(all.map(({ eid, system }) => [system, formatEid(eid)]));
  return all.map(({ eid, system, site }) => {
    system.addEid({ ...request, eid }, "added");
    node.context.log.info({ eid: formatEid(eid) }, "EID added");
    return { eid: formatEid(eid), site: site.name, persist: request.persist || undefined };
  });
}

function remove(node: LispNode, request: Extract<Request, { command: "remove" }>): object[] {
  const registers = ({ store }: MappingSystem, eid: Eid): unknown => store.get("local", eid);
  const all = withSystems(node, request, registers);
  const { persistent } = node.eidSources;
  const unknown = all.find(
    ({ system, eid }) => !registers(system, eid) && !persistent.problems.has(formatEid(eid)),
  );
  if (unknown)
    throw new Error(`this node does not register ${formatEid(unknown.eid)}; "show eids" lists what it does`);
  const automatic = all.find(({ system, eid }) =>
    ["discovered", "imported"].includes(system.registrar.get(eid)?.kind ?? ""),
  );
  if (automatic)
    throw new Error(
      `${formatEid(automatic.eid)} is ${automatic.system.registrar.get(automatic.eid)?.kind}, and would come back; remove its host or its route`,
    );
  persistent.remove(all.map(({ eid, system }) => [system, formatEid(eid)]));
  return all.map(({ eid, system }) => {
    const kind = system.registrar.get(eid)?.kind;
    system.registrar.remove(eid);
    node.context.log.info({ eid: formatEid(eid) }, "EID removed");
    return { eid: formatEid(eid), kind };
  });
}

/** Throws a `TextError` for a request that is wrong, and any other error for one that failed. */
export async function handleRequest(node: LispNode, input: unknown): Promise<Iterable<object>> {
  const { data: request } = REQUEST.safeParse(input);
  switch (request?.command) {
    case "show":
      return view(node, request.topic, request.layer);
    case "explain": {
      const eid = asGroup(parseEid(request.eid));
      return [explain(node, answering(node, eid, request.layer), eid)];
    }
    case "doctor":
      return examine(node, request.eid === undefined ? undefined : parseEid(request.eid));
    case "trust":
      return handleTrust(node.dncp, request);
    case "reshard":
      return handleReshard(node.dncp, request);
    case "lig":
      return [await lig(node, request)];
    case "add":
      return add(node, request);
    case "remove":
      return remove(node, request);
    default:
      throw new TextError("the running node does not know this request; restart it on this release");
  }
}
