import type { Context } from "../host/context.ts";
import type { DropReason } from "../host/drop-reasons.ts";
import { type Query, Reply, replyEndpoint } from "../resolver/query.ts";
import type { Eid } from "../wire/eid.ts";
import { ReplyFlag } from "../wire/map-reply.ts";
import { RequestFlag } from "../wire/map-request.ts";
import { emptyRecord, type MappingRecord } from "../wire/record.ts";
import type { Requester } from "../xtr/requester.ts";
import type { MappingSystem } from "./mapping-system.ts";
import type { RateLimiter } from "./rate-limiter.ts";
import type { Systems } from "./systems.ts";

/** Sorts Map-Requests into lookups, RLOC-probes and solicitations. */
export class RequestHandler {
  constructor(
    private readonly context: Pick<Context, "network" | "drops">,
    private readonly systems: Systems,
    private readonly requester: Pick<Requester, "askerOf">,
    private readonly limiter: RateLimiter,
    /** The instances for which this node is a PETR. */
    private readonly petrInstances: readonly number[],
  ) {}

  handle(query: Query): void {
    const { request, datagram } = query;
    const { network } = this.context;
    const probe = (request.flags & RequestFlag.probe) !== 0;
    if (request.flags & RequestFlag.smr) this.onSolicitation(query);
    if (request.flags & RequestFlag.dontMapReply || (request.flags & RequestFlag.smr && !probe)) return;
    const to = replyEndpoint(query, network);
    if (!to) {
      this.drop("no-itr-rloc", query, "a Map-Request has no ITR-RLOC that this node can reply to");
      return;
    }
    // Each record counts against whoever gets the reply, who has paid for one if it is also the sender.
    const cost = request.records.length - (to.ip === datagram.from.ip ? 1 : 0);
    if (cost > 0 && !this.limiter.allows(to.ip, cost)) {
      this.drop("rate-limited", query, "an ITR-RLOC is asked for faster than limits.per-source-rate");
      return;
    }
    const reply = new Reply(network, query, to, probe ? ReplyFlag.probe : 0);
    for (const record of request.records) {
      const probed = probe && this.answerProbe(record.eid, query);
      if (probed) reply.add([probed]);
      else if (probe) this.drop("not-our-eid", query, "an RLOC-probe for an EID that is not this ETR's");
      else this.systemFor(record.eid, query).mapResolver.resolve(query, record, reply);
    }
    reply.send();
  }

  /** What one of this node's systems asks of itself stays in that system. */
  private systemFor(eid: Eid, { request }: Query): MappingSystem {
    const asker = this.systems.all.length > 1 ? this.requester.askerOf(request.nonce) : undefined;
    return (asker && this.systems.all.find(({ itr }) => itr === asker)) ?? this.systems.answering(eid);
  }

  /** A PETR has no EID of its own, and is probed for the whole address space. */
  private answerProbe(eid: Eid, { datagram }: Query): MappingRecord | undefined {
    const record = this.systems.answering(eid).etr.answerProbe(eid, datagram.to.ip);
    const asPetr = eid.length === 0 && this.petrInstances.includes(eid.iid);
    return record ?? (asPetr ? { ...emptyRecord(eid, 0), authoritative: true } : undefined);
  }

  /** RFC 9301 §6.1 does not say where an SMR names its EID, and routers differ. */
  private onSolicitation({ request: { sourceEid, records } }: Query): void {
    for (const eid of [sourceEid ?? [], records[0]?.eid ?? []].flat())
      this.systems.answering(eid).itr.solicited(eid);
  }

  private drop(reason: DropReason, { datagram }: Query, detail: string): void {
    this.context.drops.count(reason, datagram.from, () => detail);
  }
}
