import type { Directory } from "../decent/directory.ts";
import type { Rotation } from "../decent/rotation.ts";
import type { Context } from "../host/context.ts";
import { PrefixTable } from "../store/prefix-table.ts";
import type { Eid } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import type { Ip } from "../wire/ip.ts";
import type { MapCache } from "./map-cache.ts";
import type { Answer, Requester } from "./requester.ts";
import type { Subscriber } from "./subscriber.ts";

/** RFC 9301 §5.3: one request a second for an EID, and after ten retransmissions a pause of 30 seconds. */
const REQUEST_INTERVAL = 1000;
const MAX_SENDS = 11;
const PAUSE = 30_000;
const MAX_LOOKUPS = 4096;
const MAX_WAITERS = 256;

export type Outcome = Answer | { readonly failure: string };
type Done = (outcome: Outcome) => void;

/** A lookup in flight, or one that has ended and whose outcome stands until the EID may be asked again. */
interface Lookup {
  readonly waiters: Done[];
  outcome: Outcome | undefined;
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

  constructor(
    private readonly context: Pick<Context, "clock" | "network" | "drops">,
    readonly cache: MapCache,
    private readonly parts: ItrParts,
  ) {}

  /** Asks the mapping system, whatever the cache holds. Callers for one EID share one request. */
  resolve(eid: Eid, done: Done): void {
    const lookup = this.lookups.get(eid);
    if (lookup?.outcome) done(lookup.outcome);
    else if (lookup ? lookup.waiters.length >= MAX_WAITERS : this.lookupCount >= MAX_LOOKUPS) {
      const failure = "too many lookups are in flight";
      this.context.drops.count("table-full", undefined, () => failure);
      done({ failure });
    } else if (lookup) lookup.waiters.push(done);
    else this.begin(eid, { waiters: [done], outcome: undefined });
  }

  private begin(eid: Eid, lookup: Lookup): void {
    const { clock, drops } = this.context;
    const { requester, subscriber, directory, rotation } = this.parts;
    this.lookups.set(eid, lookup);
    this.lookupCount++;
    let sends = 0;
    let tried: Ip[] = [];
    const finish = (outcome: Outcome): void => {
      question.close();
      lookup.outcome = outcome;
      for (const waiter of lookup.waiters.splice(0)) waiter(outcome);
    };
    // Its own Map-Server tells the map-cache of changes with no subscription.
    const asker = (directory.mapResolversFor(eid) !== "self" && subscriber) || requester;
    const question = asker.ask(eid, (answer) => {
      rotation.answered(answer.from);
      this.cache.learn(answer.records, answer.from);
      finish(answer);
    });
    const step = (): void => {
      if (lookup.outcome) {
        this.lookups.delete(eid);
        this.lookupCount--;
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
      if (tried.length >= resolvers.length) tried = [];
      const resolver = rotation.pick(resolvers, tried);
      if (!resolver) return;
      tried.push(resolver);
      question.send(resolver);
    };
    const alarm = clock.alarm(step);
    step();
  }

  private resolversFor(eid: Eid): readonly Ip[] {
    const resolvers = this.parts.directory.mapResolversFor(eid);
    return resolvers === "self" ? this.context.network.rlocs.slice(0, 1) : resolvers;
  }
}
