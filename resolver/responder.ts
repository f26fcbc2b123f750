import type { Context } from "../host/context.ts";
import type { DropReason } from "../host/drop-reasons.ts";
import type { Publisher } from "../mapserver/pubsub/publisher.ts";
import type { Throttle } from "../peer/throttle.ts";
import { around } from "../store/overlap.ts";
import { sameBytes } from "../wire/bytes.ts";
import type { Eid } from "../wire/eid.ts";
import { covers, firstAddress } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import type { RequestRecord } from "../wire/map-request.ts";
import { isUnsubscribe } from "../wire/map-request.ts";
import type { SecPolicy } from "../wire/otk.ts";
import { Action, emptyRecord } from "../wire/record.ts";
import type { Itr } from "../xtr/itr/itr.ts";
import type { AnsweredItrs } from "./answered-itrs.ts";
import type { Decision, EtrPath, Held } from "./decision.ts";
import { forwardedRequest } from "./forwarded-request.ts";
import type { Forwarder } from "./forwarder.ts";
import type { Lookup } from "./lookup.ts";
import type { LoopGuard } from "./loop-guard.ts";
import { forEtr, forMapServer } from "./protection.ts";
import type { Query } from "./query.ts";
import { itrEndpoints } from "./query.ts";
import type { Reply } from "./reply.ts";

/** Minutes. */
const CANT_SIGN_TTL = 1;
/** Minutes for which a subscriber is remembered. */
const SUBSCRIBER_TTL = 24 * 60;
/**
 * How many extra messages a forwarded request counts as against its sender's rate limit. The next router
 * limits this node's rate too, and no single client may use up that allowance, either at a Map-Server or at
 * the ETR behind it.
 */
const [MAP_SERVER_COST, ETR_COST] = [4, 1];

type Forward<Action> = Extract<Decision, { action: Action }>;

export interface ResponderParts {
  readonly lookup: Pick<Lookup, "secKeyOf">;
  readonly forwarder: Forwarder;
  readonly loops: LoopGuard;
  readonly itr: Pick<Itr, "resolve" | "isBusy">;
  readonly publisher: Pick<Publisher, "subscribe" | "unsubscribe"> | undefined;
  readonly answered: Pick<AnsweredItrs, "note" | "noteAsker">;
  readonly security: () => SecPolicy | undefined;
  readonly throttle: Pick<Throttle, "allowsMore">;
}

/** Carries out the Map-Resolver's decisions. */
export class Responder {
  constructor(
    private readonly context: Pick<Context, "network" | "drops">,
    private readonly parts: ResponderParts,
  ) {}

  /** What can be answered now is added to `reply`, which the caller sends. */
  carryOut(decision: Decision, query: Query, record: RequestRecord, reply: Reply): void {
    const { eid } = record;
    if (decision.held) this.note(query, reply, eid, decision.held);
    switch (decision.action) {
      case "authoritative-reply":
      case "map-server-reply":
        reply.add(decision.records);
        break;
      case "silence":
        this.context.drops.tally(
          "aligning",
          "a Map-Request for an EID whose registration may be about to come",
        );
        break;
      case "subscription":
        if (this.toPublisher(query, eid, reply))
          this.parts.answered.noteAsker(query, reply.to, eid, eid, SUBSCRIBER_TTL);
        else this.carryOut(decision.otherwise(), query, record, reply);
        break;
      case "forward-to-etr":
        this.toEtr(decision, query, record);
        break;
      case "cannot-sign":
        denyUnsigned(reply, decision.scope);
        break;
      case "forward":
        this.toResolvers(decision, query, record, reply);
        break;
      case "drop":
        this.drop(decision.reason, query, eid, decision.cause);
    }
  }

  private note(query: Query, reply: Reply, asked: Eid, { eid, ttl }: Held): void {
    this.parts.answered.note(query, reply.to, asked, eid, ttl);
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

  private toEtr(
    { paths, scope, etrCantSign }: Forward<"forward-to-etr">,
    query: Query,
    record: RequestRecord,
  ): void {
    const { protection, request } = query;
    // The reply does not come here, so only the ITR's retry shows that a path has failed.
    const tries = this.admit(query, record.eid, ETR_COST);
    if (tries === undefined) return;
    const xtrId = record.subscribe ? request.identity?.xtrId : undefined;
    const to = pathForTry(paths, xtrId ? this.parts.loops.countSubscription(xtrId, record.eid) : tries);
    if (!to) return;
    const key = protection && this.parts.lookup.secKeyOf(to.entry);
    const ad = key && forEtr(protection, { prefixes: [scope], etrCantSign }, key, request.nonce);
    this.parts.forwarder.send(forwardedRequest(query, record, ad), to.path);
  }

  private toResolvers(
    { resolvers, able, minPrefixLength }: Forward<"forward">,
    query: Query,
    record: RequestRecord,
    reply: Reply,
  ): void {
    if (this.admit(query, record.eid, MAP_SERVER_COST) === undefined) return;
    const ask = (): void => this.askForClient(query, record.eid, minPrefixLength, reply);
    const lastResort = able.length < resolvers.length ? ask : undefined;
    const key = this.parts.security()?.key;
    const ad = query.protection && key && forMapServer(query.protection, key, query.request.nonce);
    if (minPrefixLength > 0) ask();
    else this.parts.forwarder.forward({ ...forwardedRequest(query, record, ad), lastResort }, able);
  }

  /**
   * Looks the EID up itself and replies to the client. This is needed if the client shares no address family
   * with the servers that answer. It is also needed if the answer's prefix must be at least `minPrefixLength`
   * bits long, so that it covers no mapping of this node's layers.
   */
  private askForClient(query: Query, eid: Eid, minPrefixLength: number, reply: Reply): void {
    const { protection } = query;
    if (this.parts.itr.isBusy) {
      this.drop("table-full", query, eid, "too many lookups are in flight to make one for a client");
      return;
    }
    this.parts.itr.resolve(eid, (outcome) => {
      if ("failure" in outcome) return;
      const [best, ...inside] = outcome.records;
      if (!best) return;
      const top = best.eid.length < minPrefixLength ? around(firstAddress(eid), minPrefixLength) : best.eid;
      const records = [{ ...best, eid: top }, ...inside.filter((record) => covers(top, record.eid))];
      const answer = records.map((record) => ({ ...record, authoritative: false }));
      if (answer[0]) this.note(query, reply, eid, answer[0]);
      // This node must not sign anything that it learned from an unprotected reply, not even the prefix.
      if (protection && !outcome.protected) denyUnsigned(reply, eid);
      else if (outcome.etrCantSign) reply.sendCannotSign(answer);
      else reply.add(answer);
      reply.send();
    });
  }

  /** How often the request has been forwarded before, or undefined where it may not be forwarded. */
  private admit(query: Query, eid: Eid, cost: number): number | undefined {
    if (!this.parts.throttle.allowsMore(query.datagram.from, cost)) return undefined;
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

/**
 * The path for a request that has gone unanswered `tries` times. Each try differs as much as it can from those
 * before it, above all in the ETR's address: the ETR replies from there, and that may be the path that fails.
 */
function pathForTry(paths: readonly EtrPath[], tries: number): EtrPath | undefined {
  const tried = paths.slice(0, 1);
  const uses = (end: "from" | "to", { path }: EtrPath): number =>
    tried.filter((each) => sameBytes(each.path[end], path[end])).length;
  const isDown = ({ path }: EtrPath): number => Number(path.state === "down");
  const compare = (a: EtrPath, b: EtrPath): number =>
    isDown(a) - isDown(b) || uses("to", a) - uses("to", b) || uses("from", a) - uses("from", b);
  while (tried.length <= tries % paths.length) {
    const untried = paths.filter((each) => !tried.includes(each));
    tried.push(untried.reduce((best, each) => (compare(each, best) < 0 ? each : best)));
  }
  return tried.at(-1);
}

/** RFC 9303 §6.7, the third rule: a Protected Map-Request has no protected answer. */
function denyUnsigned(reply: Reply, scope: Eid): void {
  reply.sendCannotSign([{ ...emptyRecord(scope, CANT_SIGN_TTL), action: Action.policyDenied }]);
}
