import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import type { Lookup } from "../../resolver/lookup.ts";
import type { Change, Mapping } from "../../store/mapping.ts";
import { MergedMapping } from "../../store/merge.ts";
import { NO_OWNER } from "../../store/owner.ts";
import { PrefixTable } from "../../store/prefix-table.ts";
import type { MappingStore } from "../../store/store.ts";
import { type Eid, isGroupEid, sameEid } from "../../wire/eid.ts";
import { type MappingRecord, ttlMilliseconds } from "../../wire/record.ts";
import { MAX_LIFETIME } from "../itr/map-cache.ts";
import type { Route } from "./route.ts";

const SWEEP = 10_000;

interface InUse {
  route: Route;
  /** False for a negative route, which covers unregistered addresses. */
  readonly registered: boolean;
  /** The registration has changed since the route was made. */
  outdated: boolean;
  usedAt: number;
}

export interface StoreRoutesParts {
  readonly store: MappingStore;
  readonly lookup: Pick<Lookup, "recordOf" | "denial" | "lacks">;
  readonly makeRoute: (record: MappingRecord, former?: Route) => Route;
  readonly limit: () => number;
}

/**
 * Routes where this node is itself the Map-Server. Each packet's mapping is found among the
 * registrations, so no route can outlast its registration or hide a newer one. What is kept here
 * is the choice of locators and the counts, until a prefix has been idle for its TTL.
 */
export class StoreRoutes {
  size = 0;
  private readonly table = new PrefixTable<InUse>();
  private readonly alarm: Alarm;

  constructor(
    private readonly context: Pick<Context, "clock" | "network">,
    private readonly parts: StoreRoutesParts,
  ) {
    this.alarm = context.clock.alarm(() => this.sweep());
    parts.store.watch((change) => change.origin === "registered" && this.size > 0 && this.onChange(change));
  }

  /** Undefined if the node cannot answer yet, because a registration for `eid` may be about to arrive. */
  find(eid: Eid): Route | undefined {
    const { store, lookup, makeRoute, limit } = this.parts;
    if (lookup.lacks(eid)) return undefined;
    const source = store.match("registered", eid) ?? lookup.denial(eid);
    const now = this.context.clock.now();
    const known = this.table.get(source.eid);
    if (known) known.usedAt = now;
    if (known && !known.outdated && known.route.sources === this.context.network.rlocs) return known.route;
    const registered = "entries" in source;
    const route = makeRoute(registered ? lookup.recordOf(source) : source, known?.route);
    if (!known && this.size >= limit()) return route;
    if (!known) this.size++;
    this.table.set(source.eid, { route, registered, outdated: false, usedAt: now });
    this.alarm.by(now + SWEEP);
    return route;
  }

  get(prefix: Eid): Route | undefined {
    const known = this.table.get(prefix);
    return known && this.current(known);
  }

  /** What is in use, in the form of map-cache entries. With `eid`, only what covers that, shortest first. */
  *list(eid?: Eid): Generator<Mapping> {
    for (const known of eid ? this.table.allCovering(eid) : this.table.values()) {
      const { record } = this.current(known);
      const source = this.parts.store.get("registered", record.eid)?.active.at(-1)?.source;
      const entry = { owner: NO_OWNER, record, merge: false, proxy: false, source, expires: idleAt(known) };
      yield new MergedMapping([{ origin: "cached", ...entry }]);
    }
  }

  private current(known: InUse): Route {
    const { store, lookup, makeRoute } = this.parts;
    const mapping = known.outdated && store.get("registered", known.route.record.eid);
    if (mapping)
      Object.assign(known, { route: makeRoute(lookup.recordOf(mapping), known.route), outdated: false });
    return known.route;
  }

  private onChange({ eid }: Change): void {
    const gone = !this.parts.store.get("registered", eid);
    for (const known of new Set([...this.table.allCovering(eid), ...this.table.within(eid)])) {
      const same = sameEid(known.route.record.eid, eid);
      if (!known.registered || (same && gone)) this.remove(known);
      // A multicast route also includes the receivers of the (S,G) entries that cover it.
      else if (same || isGroupEid(eid)) known.outdated = true;
    }
  }

  private remove({ route }: InUse): void {
    this.table.delete(route.record.eid);
    this.size--;
  }

  private sweep(): void {
    const now = this.context.clock.now();
    for (const known of [...this.table.values()]) if (idleAt(known) <= now) this.remove(known);
    if (this.size > 0) this.alarm.by(now + SWEEP);
  }
}

function idleAt({ usedAt, route }: InUse): number {
  return usedAt + Math.min(ttlMilliseconds(route.record.ttl) ?? MAX_LIFETIME, MAX_LIFETIME);
}
