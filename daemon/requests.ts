/** What the command line may ask of a running node. */
import { z } from "zod";
import { describeRecord, type RecordView } from "../wire/describe.ts";
import { formatEid, parseEid } from "../wire/eid-text.ts";
import { formatIp, TextError } from "../wire/ip.ts";
import type { Outcome } from "../xtr/itr.ts";
import type { LispNode } from "./node.ts";
import { TOPICS, type Topic } from "./topics.ts";
import { VIEWS } from "./views.ts";

const REQUEST = z.discriminatedUnion("command", [
  z.object({ command: z.literal("show"), topic: z.enum(Object.keys(TOPICS) as Topic[]) }),
  z.object({ command: z.literal("lig"), eid: z.string(), refresh: z.boolean() }),
  z.object({
    command: z.literal("add"),
    eids: z.array(z.string()),
    ttl: z.int().min(1).max(0x7fffffff),
    proxyReply: z.boolean(),
    merge: z.boolean(),
  }),
  z.object({ command: z.literal("remove"), eids: z.array(z.string()) }),
]);

export type Request = z.infer<typeof REQUEST>;

export interface LigResult {
  readonly query: string;
  /** Who answered. */
  readonly from: string | undefined;
  /** Milliseconds; absent where the map-cache had the answer. */
  readonly rtt?: number;
  readonly records: readonly RecordView[];
}

async function lig({ system, context }: LispNode, text: string, refresh: boolean): Promise<LigResult> {
  const eid = parseEid(text);
  const query = formatEid(eid);
  const cached = refresh ? undefined : system.itr.cache.match(eid);
  if (cached) {
    const source = cached.entries[0]?.source;
    return { query, from: source && formatIp(source), records: [describeRecord(cached.record)] };
  }
  const start = context.clock.now();
  const outcome = await new Promise<Outcome>((resolve) => system.itr.resolve(eid, resolve));
  if ("failure" in outcome) throw new Error(`cannot look up ${query}: ${outcome.failure}`);
  const rtt = Number((context.clock.now() - start).toFixed(3));
  return { query, from: formatIp(outcome.from), rtt, records: outcome.records.map(describeRecord) };
}

function add({ system, context }: LispNode, request: Extract<Request, { command: "add" }>): object[] {
  const eids = request.eids.map(parseEid);
  // All or none.
  for (const eid of eids) system.siteFor(eid);
  return eids.map((eid) => {
    system.addEid({ ...request, eid }, "added");
    context.log.info({ eid: formatEid(eid) }, "EID added");
    return { eid: formatEid(eid), site: system.siteFor(eid).name };
  });
}

function remove({ system, context }: LispNode, texts: readonly string[]): object[] {
  const eids = texts.map(parseEid);
  const unknown = eids.find((eid) => !system.store.get("local", eid));
  if (unknown)
    throw new Error(`this node does not register ${formatEid(unknown)}; "show eids" lists what it does`);
  return eids.map((eid) => {
    const kind = system.registrar.get(eid)?.kind;
    system.registrar.remove(eid);
    context.log.info({ eid: formatEid(eid) }, "EID removed");
    return { eid: formatEid(eid), kind };
  });
}

/** Throws a `TextError` for a request that is wrong, and any other error for one that failed. */
export async function handleRequest(node: LispNode, input: unknown): Promise<Iterable<object>> {
  const { data: request } = REQUEST.safeParse(input);
  switch (request?.command) {
    case "show":
      return VIEWS[request.topic](node);
    case "lig":
      return [await lig(node, request.eid, request.refresh)];
    case "add":
      return add(node, request);
    case "remove":
      return remove(node, request.eids);
    default:
      throw new TextError("the running node does not know this request; restart it on this release");
  }
}
