import type { Context } from "../host/context.ts";
import type { DropReason, Refusal } from "../host/drop-reasons.ts";
import type { Throttle } from "../peer/throttle.ts";
import { openProtection } from "../resolver/protection.ts";
import { isFirstHand, keep, type Query, replyEndpoint } from "../resolver/query.ts";
import { Reply } from "../resolver/reply.ts";
import type { Endpoint } from "../wire/ip.ts";
import type { EcmAd, EidAd } from "../wire/lisp-sec.ts";
import { ReplyFlag } from "../wire/map-reply.ts";
import { RequestFlag } from "../wire/map-request.ts";
import { withTunnelState } from "../wire/map-version.ts";
import type { SecPolicy } from "../wire/otk.ts";
import { answerProbeAsPetr } from "../xtr/etr/etr.ts";
import { openAsEtr } from "../xtr/etr/protected-request.ts";
import type { Requester } from "../xtr/itr/requester.ts";
import type { MappingSystem } from "./mapping-system.ts";
import type { Systems } from "./systems.ts";

export interface RequestParts {
  readonly systems: Systems;
  readonly requester: Pick<Requester, "askerOf">;
  readonly throttle: Throttle;
  readonly security: () => SecPolicy | undefined;
  /** The node has a tunnel, so its data port is open to data probes. */
  readonly forwards: boolean;
  /** The instances for which this node is a PETR. */
  readonly petrInstances: readonly number[];
}

/**
 * Sorts Map-Requests into lookups, RLOC-probes and solicitations, and chooses the mapping system for each.
 * A lookup then goes to that system's Map-Resolver for a decision, and to its responder.
 */
export class RequestHandler {
  constructor(
    private readonly context: Pick<Context, "network" | "drops">,
    private readonly parts: RequestParts,
  ) {}

  handle(query: Query): void {
    const { request, ecm } = query;
    const { security, throttle } = this.parts;
    const probe = (request.flags & RequestFlag.probe) !== 0;
    if (request.flags & RequestFlag.smr) this.onSolicitation(query);
    if (request.flags & RequestFlag.dontMapReply || (request.flags & RequestFlag.smr && !probe)) return;
    const to = replyEndpoint(query, this.context.network);
    if (!to) this.drop("no-itr-rloc", query, "a Map-Request has no ITR-RLOC that this node can reply to");
    else if (
      request.records.length > 1 &&
      !throttle.allowsMore(query.datagram.from, request.records.length - 1)
    )
      return;
    else if (probe) this.onProbe(query, to);
    else if (ecm?.ad) this.onProtected(query, ecm.ad, to);
    else if (security()?.mode === "require")
      this.drop("unprotected", query, "a Map-Request without LISP-SEC, which this node requires");
    else this.resolve(query, to);
  }

  private resolve(query: Query, to: Endpoint): void {
    const { systems } = this.parts;
    const own = this.askingSystem(query);
    const open =
      own || systems.all.length === 1
        ? undefined
        : query.request.records.filter(({ eid }) => systems.startCoreLookup(eid));
    if (!open?.length) {
      this.answer(query, to, own);
      return;
    }
    const kept = keep(query);
    let waiting = open.length;
    for (const { eid } of open)
      systems.afterCore(eid, () => --waiting === 0 && this.answer(kept, to, undefined));
  }

  private answer(query: Query, to: Endpoint, system: MappingSystem | undefined): void {
    const reply = new Reply(this.context.network, this.parts.throttle, query, to);
    for (const record of query.request.records) {
      const { mapResolver, responder } = system ?? this.parts.systems.answering(record.eid);
      responder.carryOut(mapResolver.decide(query, record, reply.room), query, record, reply);
    }
    reply.send();
  }

  private onProbe(query: Query, to: Endpoint): void {
    const reply = new Reply(this.context.network, this.parts.throttle, query, to, ReplyFlag.probe);
    for (const { eid } of query.request.records) {
      const probed =
        this.parts.systems.answering(eid).etr.answerProbe(eid, query.datagram.to.ip) ??
        answerProbeAsPetr(eid, this.parts.petrInstances);
      if (probed) reply.add([withTunnelState(probed, this.parts.forwards)]);
      else this.drop("not-our-eid", query, "an RLOC-probe for an EID that is not this ETR's");
    }
    reply.send();
  }

  /**
   * Only a Map-Server fills in the EID-AD, so a request that has one was forwarded to this node as an ETR.
   */
  private onProtected(query: Query, ad: EcmAd, to: Endpoint): void {
    const policy = this.parts.security();
    if (!policy)
      this.drop("unknown-key-id", query, "a Protected Map-Request, and this node has no lisp-sec block");
    else if (ad.eidAd) this.asEtr(query, ad, ad.eidAd, to);
    else {
      const protection = openProtection(ad, query.request.nonce, query.datagram.from.ip, policy);
      if ("reason" in protection) this.refuse(protection, query);
      else this.resolve({ ...query, protection }, to);
    }
  }

  private asEtr(query: Query, ad: EcmAd, eidAd: EidAd, to: Endpoint): void {
    const answer = openAsEtr(query.request, ad, eidAd, this.parts.systems.all);
    if ("reason" in answer) {
      this.refuse(answer, query);
      return;
    }
    const reply = new Reply(this.context.network, this.parts.throttle, query, to, 0, answer.seal);
    reply.add(answer.records(reply.room));
    reply.send();
  }

  /**
   * The system that must answer, in the two cases where there is no choice. A request that one of this node's
   * own ITRs has sent belongs to that ITR's system. A request that was forwarded to the core's ETR belongs to
   * the core.
   */
  private askingSystem(query: Query): MappingSystem | undefined {
    const { all, core } = this.parts.systems;
    if (all.length === 1) return undefined;
    const { request, datagram } = query;
    const asker = this.parts.requester.askerOf(request.nonce);
    if (asker) return all.find(({ itr }) => itr === asker);
    const isForEtr = request.records.every(({ eid }) => core.etr.match(eid)?.proxy === false);
    const isFromLayer = all.some(
      (system) => system !== core && system.decent.push?.isMember(datagram.from.ip),
    );
    return isForEtr && !isFirstHand(query) && !isFromLayer ? core : undefined;
  }

  /**
   * RFC 9301 §6.1 does not say which field of an SMR holds the changed EID, and routers differ, so both the
   * source EID and the first record are used. Only the core has a map-cache to refresh.
   */
  private onSolicitation({ request: { sourceEid, records, nonce }, datagram }: Query): void {
    for (const eid of [sourceEid ?? [], records[0]?.eid ?? []].flat())
      this.parts.systems.core.refresher.onSolicitation(eid, datagram.from.ip, nonce);
  }

  private drop(reason: DropReason, query: Query, detail: string): void {
    this.refuse({ reason, detail: () => detail }, query);
  }

  private refuse({ reason, detail }: Refusal, { datagram }: Query): void {
    this.context.drops.count(reason, datagram.from, detail);
  }
}
