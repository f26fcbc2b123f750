/**
 * The control plane of the ITR. It resolves EIDs through the mapping system (RFC 9301 §8.1). A lookup passes
 * through it like this:
 *
 *  1. `resolve` is called, for example by xtr/data/encapsulator.ts for a packet that has no route.
 *  2. The directory (decent/directory.ts) names the Map-Resolvers, and decent/rotation.ts picks one.
 *  3. requester.ts sends the Map-Request. With PubSub, subscriber.ts makes it a subscription too. `step`
 *     repeats it once a second, to the Map-Resolvers in turn.
 *  4. node/dispatcher.ts brings the Map-Reply to requester.ts, which checks it and calls `onAnswer`.
 *  5. The records go into map-cache.ts, and the callers get the outcome.
 *
 * refresher.ts looks up cached entries again when they may have changed, and watchlist.ts looks up certain
 * EIDs periodically.
 */

import type { Directory } from "../../decent/directory.ts";
import type { Rotation } from "../../decent/rotation.ts";
import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import { type Ends, sameEnds } from "../../peer/path.ts";
import { PrefixTable } from "../../store/prefix-table.ts";
import type { Eid } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import type { Identity } from "../../wire/header.ts";
import type { Ip } from "../../wire/ip.ts";
import { includesIp } from "../../wire/ip.ts";
import type { MapCache } from "./map-cache.ts";
import type { Answer, AskOptions, Question, Requester } from "./requester.ts";
import type { Subscriber } from "./subscriber.ts";

/** RFC 9301 §5.3: one request a second for an EID, and after ten retransmissions a pause of 30 seconds. */
export const REQUEST_INTERVAL = 1000;
const MAX_SENDS = 11;
export const PAUSE = 30_000;
const MAX_LOOKUPS = 4096;
const MAX_WAITERS = 256;

export type Outcome = Answer | { readonly failure: string };
/** `server` is the path to the Map-Server that has answered, where that is another node. */
type Done = (outcome: Outcome, server?: Ends) => void;

export interface LookupOptions extends AskOptions {
  /** The Map-Server to ask first, and perhaps the RLOC to ask it from. */
  readonly prefer?: { readonly to: Ip; readonly from?: Ip | undefined } | undefined;
  /** How many requests go there before the Map-Resolvers get theirs. */
  readonly preferredTries?: number;
}

/**
 * A lookup in progress, or one that has ended. An ended lookup is kept until the EID may be asked for again,
 * and callers get its outcome in the meantime.
 */
interface Lookup {
  readonly eid: Eid;
  readonly options: LookupOptions;
  readonly waiters: Done[];
  readonly alarm: Alarm;
  question?: Question;
  sends: number;
  /** The path on which the last request was sent. */
  path?: Ends | undefined;
  /** The Map-Resolvers that have been asked in this round. */
  tried: Ip[];
  outcome?: Outcome;
  /**
   * Set if the mapping has changed since the request was sent. It is called with the answer, which may be
   * old.
   */
  outdated?: ((answer: Answer) => void) | undefined;
  /**
   * The callers that need a newer answer than this lookup's. A new lookup starts for them when this one ends.
   */
  next?: { readonly waiters: Done[]; readonly options: LookupOptions };
}

export interface ItrParts {
  readonly requester: Pick<Requester, "ask">;
  /** Used instead of the requester when PubSub is on. */
  readonly subscriber: Pick<Subscriber, "ask"> | undefined;
  readonly directory: Pick<Directory, "mapResolversFor" | "watch">;
  readonly rotation: Rotation;
  /** Whether this node's own Map-Server cannot answer for the EID yet. */
  readonly lacks: (eid: Eid) => boolean;
  /** The xTR-ID and Site-ID to append to each Map-Request, if any. */
  readonly identity: Identity | undefined;
}

/**
 * Answers from this node's own Map-Server are not cached, since forwarding reads its registrations directly.
 */
export class Itr {
  /** False until another node has answered, and again once a lookup has had two requests unanswered. */
  isAnswered = false;
  private readonly lookups = new PrefixTable<Lookup>();
  private lookupCount = 0;
  /**
   * The lookups that wait for a change on this node: either no Map-Resolver is known, or the node's own
   * Map-Server cannot answer yet. `retryLocal` resumes them.
   */
  private readonly local = new Set<Lookup>();
  private readonly watchers: (() => void)[] = [];

  constructor(
    private readonly context: Pick<Context, "clock" | "network" | "peers" | "drops">,
    readonly cache: MapCache,
    private readonly parts: ItrParts,
  ) {
    const changed = (): void => this.retryLocal();
    parts.directory.watch({ changed, restarted: changed });
  }

  /**
   * Whether half the lookup table is in use. Optional lookups then hold back, to leave room for this router's
   * own.
   */
  get isBusy(): boolean {
    return this.lookupCount >= MAX_LOOKUPS / 2;
  }

  isLookingUp(eid: Eid): boolean {
    return this.lookups.get(eid) !== undefined;
  }

  /** `watcher` is told when the mapping system answers again after a silence. */
  watch(watcher: () => void): void {
    this.watchers.push(watcher);
  }

  /** Asks the mapping system, whatever the cache holds. Callers for one EID share one request. */
  resolve(eid: Eid, done: Done, options: LookupOptions = {}): void {
    const lookup = this.lookups.get(eid);
    if (!lookup) this.begin(eid, [done], options);
    else if (!lookup.outcome) this.join(lookup.waiters, done);
    else if (lookup.outdated) this.resolveAgain(eid, done, options);
    else done(lookup.outcome);
  }

  /** Like `resolve`, but takes no answer to a request that has been sent already. */
  resolveAgain(eid: Eid, done: Done, options: LookupOptions): void {
    const lookup = this.lookups.get(eid);
    if (!lookup) {
      this.begin(eid, [done], options);
      return;
    }
    lookup.next ??= { waiters: [], options };
    this.join(lookup.next.waiters, done);
  }

  /**
   * A Map-Server has said that a mapping inside `prefix` has changed, or any mapping if `prefix` is
   * undefined. The outcomes of lookups there are no longer reused. An answer that is still on its way may be
   * from before the change, so it is also passed to `late`.
   */
  outdate(prefix: Eid | undefined, late: (answer: Answer) => void): void {
    for (const lookup of prefix ? this.lookups.within(prefix) : this.lookups.values()) {
      lookup.outdated = late;
      // The Map-Server is reachable again, so the pause after a failed lookup can end.
      if (lookup.outcome && "failure" in lookup.outcome) lookup.alarm.by(0);
    }
  }

  /**
   * Retries the lookups inside `prefix`, or all if it is undefined, which this node may now be able to
   * answer.
   */
  retryLocal(prefix?: Eid): void {
    if (this.local.size === 0) return;
    for (const lookup of prefix ? this.lookups.within(prefix) : this.local) {
      if (!this.local.delete(lookup)) continue;
      lookup.sends--;
      lookup.alarm.by(0);
    }
  }

  private join(waiters: Done[], done: Done): void {
    if (waiters.length < MAX_WAITERS) waiters.push(done);
    else this.refuse([done]);
  }

  private refuse(waiters: readonly Done[]): void {
    const failure = "too many lookups are in flight";
    this.context.drops.count("table-full", undefined, () => failure);
    for (const done of waiters) done({ failure });
  }

  private begin(eid: Eid, waiters: Done[], options: LookupOptions): void {
    if (this.lookupCount >= MAX_LOOKUPS) {
      this.refuse(waiters);
      return;
    }
    const { requester, subscriber, directory, identity } = this.parts;
    const alarm = this.context.clock.alarm(() => (lookup.outcome ? this.end(lookup) : this.step(lookup)));
    const lookup: Lookup = { eid, options, waiters, alarm, sends: 0, tried: [] };
    this.lookups.set(eid, lookup);
    this.lookupCount++;
    const asker = (directory.mapResolversFor(eid) !== "self" && subscriber) || requester;
    lookup.question = asker.ask(eid, (answer) => this.onAnswer(lookup, answer), {
      ...options,
      identity,
      asker: this,
      // The server has answered, so it is asked again.
      onDowngrade: () => {
        lookup.tried.pop();
        lookup.path = undefined;
      },
    });
    this.step(lookup);
  }

  /** Sends the next request, or gives up. The previous request, if there was one, has gone unanswered. */
  private step(lookup: Lookup): void {
    const { clock, network, peers, drops } = this.context;
    const { eid, path: last, alarm } = lookup;
    if (last) {
      if (lookup.sends > 1) this.isAnswered = false;
      this.parts.rotation.silent(last.to);
      peers.unanswered(last);
    }
    const resolvers = this.parts.directory.mapResolversFor(eid);
    if (lookup.sends++ === MAX_SENDS) {
      const failure = resolvers.length > 0 ? "no Map-Resolver answers" : "no Map-Resolver is known";
      drops.count("no-route", undefined, () => `the lookup of ${formatEid(eid)} failed: ${failure}`);
      // The pause limits the load on other nodes. It is not needed if no other node was asked.
      alarm.by(last ? clock.now() + PAUSE : 0);
      this.finish(lookup, { failure });
      return;
    }
    alarm.by(clock.now() + REQUEST_INTERVAL);
    const path = resolvers === "self" ? undefined : this.nextPath(lookup, resolvers);
    const to = resolvers === "self" ? network.rlocs[0] : path?.to;
    lookup.path = path;
    if (!to || (!path && this.parts.lacks(eid))) this.local.add(lookup);
    else this.local.delete(lookup);
    if (to) lookup.question?.send(to, path?.from);
  }

  private nextPath(lookup: Lookup, resolvers: readonly Ip[]): Ends | undefined {
    const { peers, network } = this.context;
    const { prefer, preferredTries = 1 } = lookup.options;
    if (prefer?.from && lookup.sends === 1 && includesIp(network.rlocs, prefer.from))
      return { from: prefer.from, to: prefer.to };
    if (prefer && lookup.sends <= preferredTries) return peers.pathTo([prefer.to]);
    if (lookup.tried.length >= resolvers.length) lookup.tried = [];
    const resolver = this.parts.rotation.pick(resolvers, lookup.tried);
    if (!resolver) return undefined;
    lookup.tried.push(resolver);
    return peers.pathTo([resolver]);
  }

  private onAnswer(lookup: Lookup, answer: Answer): void {
    const { eid, path } = lookup;
    if (this.parts.directory.mapResolversFor(eid) === "self") {
      lookup.alarm.by(0);
      this.finish(lookup, answer);
      return;
    }
    // Finds the Map-Server behind the answer. An authoritative answer is from an ETR, to which the server
    // that was asked has forwarded the request. Any other answer is from the Map-Server itself.
    const server = path && (answer.records[0]?.authoritative ? path : { from: path.from, to: answer.from });
    this.parts.rotation.answered(answer.from);
    if (path && server && (sameEnds(path, server) || lookup.sends === 1)) this.context.peers.answered(path);
    this.cache.learn(answer.records, answer.from, server);
    const { outdated } = lookup;
    if (!this.isAnswered) for (const watcher of this.watchers) watcher();
    this.isAnswered = true;
    this.finish(lookup, answer, server);
    outdated?.(answer);
  }

  private finish(lookup: Lookup, outcome: Outcome, server?: Ends): void {
    lookup.question?.close();
    lookup.outcome = outcome;
    if ("failure" in outcome) lookup.outdated = undefined;
    this.local.delete(lookup);
    for (const waiter of lookup.waiters.splice(0)) waiter(outcome, server);
  }

  private end({ eid, next }: Lookup): void {
    this.lookups.delete(eid);
    this.lookupCount--;
    if (next) this.begin(eid, next.waiters, next.options);
  }
}
