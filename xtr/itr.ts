import type { Directory } from "../decent/directory.ts";
import type { Rotation } from "../decent/rotation.ts";
import type { Context } from "../host/context.ts";
import { PrefixTable } from "../store/prefix-table.ts";
import { type Eid, eidKey } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import type { Ip } from "../wire/ip.ts";
import { RequestFlag } from "../wire/map-request.ts";
import type { MapCache } from "./map-cache.ts";
import type { Answer, AskOptions, Requester } from "./requester.ts";
import type { Subscriber } from "./subscriber.ts";

/** RFC 9301 §5.3: one request a second for an EID, and after ten retransmissions a pause of 30 seconds. */
const REQUEST_INTERVAL = 1000;
const MAX_SENDS = 11;
const PAUSE = 30_000;
/** RFC 9301 §6.1. */
const SMR_INTERVAL = 3000;
const MAX_LOOKUPS = 4096;
const MAX_WAITERS = 256;

export type Outcome = Answer | { readonly failure: string };
type Done = (outcome: Outcome) => void;

/** A lookup in flight, or one that has ended and whose outcome stands until the EID may be asked again. */
interface Lookup {
  readonly waiters: Done[];
  outcome: Outcome | undefined;
  /** How to ask once more as soon as that is allowed, since its answer may be out of date. */
  again?: AskOptions;
}

export interface ItrParts {
  readonly requester: Pick<Requester, "ask">;
  /** Asks in the requester's place where PubSub is on. */
  readonly subscriber: Pick<Subscriber, "ask"> | undefined;
  readonly directory: Pick<Directory, "mapResolversFor">;
  readonly rotation: Rotation;
}

/** Resolves EIDs through the mapping system into the map-cache (RFC 9301 §8.1). */
export class Itr {
  private readonly lookups = new PrefixTable<Lookup>();
  private lookupCount = 0;
  /** When each prefix was last asked for on an SMR, oldest first. */
  private readonly solicitations = new Map<string, number>();
  /** Which of this router's RLOCs to ask from. It moves on while nothing answers, in case one is cut off. */
  private uplink = 0;

  constructor(
    private readonly context: Pick<Context, "clock" | "network" | "drops">,
    readonly cache: MapCache,
    private readonly parts: ItrParts,
  ) {}

  /** What room is left is for this router's own lookups. */
  get isBusy(): boolean {
    return this.lookupCount >= MAX_LOOKUPS / 2;
  }

  /** Asks the mapping system, whatever the cache holds. Callers for one EID share one request. */
  resolve(eid: Eid, done: Done, options?: AskOptions): void {
    const lookup = this.lookups.get(eid);
    if (lookup?.outcome) done(lookup.outcome);
    else if (lookup ? lookup.waiters.length >= MAX_WAITERS : this.lookupCount >= MAX_LOOKUPS) {
      const failure = "too many lookups are in flight";
      this.context.drops.count("table-full", undefined, () => failure);
      done({ failure });
    } else if (lookup) lookup.waiters.push(done);
    else this.begin(eid, { waiters: [done], outcome: undefined }, options);
  }

  /** Obeys a Solicit-Map-Request (RFC 9301 §6.1): a mapping that is cached is asked for again. */
  solicited(eid: Eid): void {
    const now = this.context.clock.now();
    const mapping = this.cache.match(eid);
    if (!mapping || !this.maySolicit(eidKey(mapping.eid), now)) return;
    const options = { flags: RequestFlag.smrInvoked };
    const lookup = this.lookups.get(eid);
    if (lookup) lookup.again = options;
    else this.resolve(eid, () => undefined, options);
  }

  private maySolicit(prefix: string, now: number): boolean {
    for (const [other, time] of this.solicitations) {
      if (now - time < SMR_INTERVAL) break;
      this.solicitations.delete(other);
    }
    if (this.solicitations.has(prefix)) return false;
    this.solicitations.set(prefix, now);
    return true;
  }

  private begin(eid: Eid, lookup: Lookup, options: AskOptions | undefined): void {
    const { clock, drops } = this.context;
    const { requester, subscriber, directory, rotation } = this.parts;
    this.lookups.set(eid, lookup);
    this.lookupCount++;
    let sends = 0;
    let { uplink } = this;
    let tried: Ip[] = [];
    const finish = (outcome: Outcome): void => {
      question.close();
      lookup.outcome = outcome;
      for (const waiter of lookup.waiters.splice(0)) waiter(outcome);
    };
    // Its own Map-Server tells the map-cache of changes with no subscription.
    const asker = (directory.mapResolversFor(eid) !== "self" && subscriber) || requester;
    const question = asker.ask(
      eid,
      (answer) => {
        rotation.answered(answer.from);
        this.uplink = uplink;
        this.cache.learn(answer.records, answer.from);
        finish(answer);
      },
      // The server has answered, so it is asked again.
      { ...options, asker: this, onDowngrade: () => tried.pop() },
    );
    const step = (): void => {
      if (lookup.outcome) {
        this.lookups.delete(eid);
        this.lookupCount--;
        if (lookup.again) this.resolve(eid, () => undefined, lookup.again);
        return;
      }
      const last = tried.at(-1);
      if (last) rotation.silent(last);
      if (sends++ === MAX_SENDS) {
        const failure = last ? "no Map-Resolver answers" : "no Map-Resolver is known";
        drops.count("no-route", undefined, () => `the lookup of ${formatEid(eid)} failed: ${failure}`);
        alarm.by(clock.now() + PAUSE);
        finish({ failure });
        return;
      }
      alarm.by(clock.now() + REQUEST_INTERVAL);
      const resolvers = this.resolversFor(eid);
      if (tried.length > 0 && tried.length >= resolvers.length) {
        tried = [];
        uplink++;
      }
      const resolver = rotation.pick(resolvers, tried);
      if (!resolver) return;
      tried.push(resolver);
      const sources = this.context.network.sourcesFor(resolver);
      question.send(resolver, sources[uplink % sources.length]);
    };
    const alarm = clock.alarm(step);
    step();
  }

  private resolversFor(eid: Eid): readonly Ip[] {
    const resolvers = this.parts.directory.mapResolversFor(eid);
    return resolvers === "self" ? this.context.network.rlocs.slice(0, 1) : resolvers;
  }
}
