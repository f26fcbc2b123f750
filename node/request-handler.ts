import type { DropReason } from "../host/drop-reasons.ts";
import type { Refusal } from "../mapserver/authorise.ts";
import { openOtk, openProtection } from "../resolver/protection.ts";
import { isFirstHand, keep, type Query, replyEndpoint } from "../resolver/query.ts";
import { Reply } from "../resolver/reply.ts";
import { type Eid, firstAddress } from "../wire/eid.ts";
import type { Endpoint } from "../wire/ip.ts";
import type { EcmAd, EidAd } from "../wire/lisp-sec.ts";
import { ReplyFlag } from "../wire/map-reply.ts";
import { RequestFlag } from "../wire/map-request.ts";
import { emptyRecord, type MappingRecord } from "../wire/record.ts";
import type { MappingSystem } from "./mapping-system.ts";
import type { Shared } from "./shared.ts";
import type { Systems } from "./systems.ts";

const NOT_OURS: Refusal = {
  reason: "not-our-eid",
  detail: () => "a Map-Server has sent a Protected Map-Request for an EID that is not this ETR's",
};

/** Sorts Map-Requests into lookups, RLOC-probes and solicitations. */
export class RequestHandler {
  constructor(
    private readonly shared: Pick<Shared, "context" | "config" | "requester" | "throttle">,
    private readonly systems: Systems,
    /** The instances for which this node is a PETR. */
    private readonly petrInstances: readonly number[],
  ) {}

  handle(query: Query): void {
    const { request, ecm } = query;
    const { context, config, throttle } = this.shared;
    const probe = (request.flags & RequestFlag.probe) !== 0;
    if (request.flags & RequestFlag.smr) this.onSolicitation(query);
    if (request.flags & RequestFlag.dontMapReply || (request.flags & RequestFlag.smr && !probe)) return;
    const to = replyEndpoint(query, context.network);
    if (!to) this.drop("no-itr-rloc", query, "a Map-Request has no ITR-RLOC that this node can reply to");
    else if (request.records.length > 1 && !throttle.allowsMore(query, request.records.length - 1)) return;
    else if (probe) this.onProbe(query, to);
    else if (ecm?.ad) this.onProtected(query, ecm.ad, to);
    else if (config.lispSec?.mode === "require")
      this.drop("unprotected", query, "a Map-Request without LISP-SEC, which this node requires");
    else this.resolve(query, to);
  }

  private resolve(query: Query, to: Endpoint): void {
    const { systems } = this;
    const own = this.askingSystem(query);
    const open =
      own || systems.all.length === 1
        ? undefined
        : query.request.records.filter(({ eid }) => systems.asksCore(eid));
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
    const reply = new Reply(this.shared.context.network, this.shared.throttle, query, to);
    for (const record of query.request.records)
      (system ?? this.systems.answering(record.eid)).mapResolver.resolve(query, record, reply);
    reply.send();
  }

  private onProbe(query: Query, to: Endpoint): void {
    const reply = new Reply(this.shared.context.network, this.shared.throttle, query, to, ReplyFlag.probe);
    for (const { eid } of query.request.records) {
      const probed = this.answerProbe(eid, query);
      if (probed) reply.add([probed]);
      else this.drop("not-our-eid", query, "an RLOC-probe for an EID that is not this ETR's");
    }
    reply.send();
  }

  /** Only a Map-Server fills in the EID-AD, so one that is filled in is for the ETR. */
  private onProtected(query: Query, ad: EcmAd, to: Endpoint): void {
    const policy = this.shared.config.lispSec;
    if (!policy)
      this.drop("unknown-key-id", query, "a Protected Map-Request, and this node has no lisp-sec block");
    else if (ad.eidAd) this.asEtr(query, ad, ad.eidAd, to);
    else {
      const protection = openProtection(ad, query.request.nonce, query.datagram.from.ip, policy);
      if ("reason" in protection) this.refuse(protection, query);
      else this.resolve({ ...query, protection }, to);
    }
  }

  /** RFC 9303 §6.8. The key tells which of the node's systems the Map-Server is in. */
  private asEtr(query: Query, ad: EcmAd, eidAd: EidAd, to: Endpoint): void {
    const { nonce, records } = query.request;
    let refusal = NOT_OURS;
    // A Map-Server forwards one record at a time.
    for (const { eid } of records.slice(0, 1)) {
      for (const { etr, sites } of this.systems.all) {
        const local = etr.match(eid) ?? etr.match(firstAddress(eid));
        const site = local && sites.ownerOf(local.eid);
        const msOtk = site ? openOtk(ad, nonce, site.keys, `site "${site.name}"`) : refusal;
        if ("reason" in msOtk) refusal = msOtk;
        else if (local) {
          const seal = { eidAd, msOtk, requestedHmacId: ad.requestedHmacId };
          const reply = new Reply(this.shared.context.network, this.shared.throttle, query, to, 0, seal);
          reply.add(etr.answer(local, eid, reply.room));
          reply.send();
          return;
        }
      }
    }
    this.refuse(refusal, query);
  }

  /** What one of this node's systems asks of itself stays in that system, and so does what the core forwards to its ETR. */
  private askingSystem(query: Query): MappingSystem | undefined {
    const { all, core } = this.systems;
    if (all.length === 1) return undefined;
    const { request, datagram } = query;
    const asker = this.shared.requester.askerOf(request.nonce);
    if (asker) return all.find(({ itr }) => itr === asker);
    const isForEtr = request.records.every(({ eid }) => core.etr.match(eid)?.proxy === false);
    const isFromLayer = all.some(
      (system) => system !== core && system.decent.push?.isMember(datagram.from.ip),
    );
    return isForEtr && !isFirstHand(query) && !isFromLayer ? core : undefined;
  }

  /** A PETR has no EID of its own, and is probed for the whole address space. */
  private answerProbe(eid: Eid, { datagram }: Query): MappingRecord | undefined {
    const record = this.systems.answering(eid).etr.answerProbe(eid, datagram.to.ip);
    const asPetr = eid.length === 0 && this.petrInstances.includes(eid.iid);
    return record ?? (asPetr ? { ...emptyRecord(eid, 0), authoritative: true } : undefined);
  }

  /** RFC 9301 §6.1 does not say where an SMR names its EID, and routers differ. Only the core is cached. */
  private onSolicitation({ request: { sourceEid, records, nonce }, datagram }: Query): void {
    for (const eid of [sourceEid ?? [], records[0]?.eid ?? []].flat())
      this.systems.core.refresher.onSolicitation(eid, datagram.from.ip, nonce);
  }

  private drop(reason: DropReason, query: Query, detail: string): void {
    this.refuse({ reason, detail: () => detail }, query);
  }

  private refuse({ reason, detail }: Refusal, { datagram }: Query): void {
    this.shared.context.drops.count(reason, datagram.from, detail);
  }
}
