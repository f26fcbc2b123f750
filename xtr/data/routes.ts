import type { Directory } from "../../decent/directory.ts";
import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import type { Mapping } from "../../store/mapping.ts";
import { PrefixTable } from "../../store/prefix-table.ts";
import type { MappingStore } from "../../store/store.ts";
import type { Eid } from "../../wire/eid.ts";
import type { MappingRecord } from "../../wire/record.ts";
import { makeRoute, type Route } from "./route.ts";
import { StoreRoutes, type StoreRoutesParts } from "./store-routes.ts";

/**
 * One mapping system's routes. They come from the map-cache, or from the registrations if this node is the
 * Map-Server for the EID.
 */
export class Routes {
  private readonly table = new PrefixTable<Route>();
  private readonly copied = new WeakMap<MappingRecord, Route>();
  private readonly removed: Eid[] = [];
  private readonly alarm: Alarm;
  private readonly store: MappingStore;
  private readonly own: StoreRoutes;

  constructor(
    private readonly context: Pick<Context, "clock" | "network">,
    private readonly directory: Pick<Directory, "mapResolversFor">,
    parts: Omit<StoreRoutesParts, "makeRoute">,
  ) {
    const { store } = parts;
    this.store = store;
    this.own = new StoreRoutes(context, {
      ...parts,
      makeRoute: (record, former) => this.transient(record, former),
    });
    // A refresh removes an entry and puts it back at once. So the route and its counters are deleted a moment
    // later, and only if the entry is still missing.
    this.alarm = context.clock.alarm(() => {
      for (const eid of this.removed.splice(0)) if (!store.get("cached", eid)) this.table.delete(eid);
    });
    store.watch(({ origin, eid, after }) => {
      if (origin !== "cached" || after || !this.table.get(eid)) return;
      this.removed.push(eid);
      this.alarm.by(0);
    });
  }

  /** The route for a packet to `eid`. Undefined where that has to be looked up, or waited for. */
  find(eid: Eid): Route | undefined {
    if (this.directory.mapResolversFor(eid) === "self") return this.own.find(eid);
    const mapping = this.store.match("cached", eid);
    return mapping && this.of(mapping);
  }

  /** The mapping that `find` would go by. Unlike `find`, it does not count as a use. */
  peek(eid: Eid): MappingRecord | undefined {
    return this.store.match(this.directory.mapResolversFor(eid) === "self" ? "registered" : "cached", eid)
      ?.record;
  }

  /** The route of a mapping that `list` has given, if it has one. */
  get(mapping: Mapping): Route | undefined {
    return this.own.get(mapping.eid) ?? (this.table.get(mapping.eid) && this.of(mapping));
  }

  get size(): number {
    return this.store.size("cached") + this.own.size;
  }

  /** The map-cache, and the registrations in use. With `eid`, only those that cover it, shortest first. */
  *list(eid?: Eid): Generator<Mapping> {
    yield* eid ? this.store.allCovering("cached", eid) : this.store.list("cached");
    yield* this.own.list(eid);
  }

  private of({ eid, record, entries }: Mapping): Route {
    const former = this.table.get(eid);
    const route = this.isCurrent(former, record) ? former : this.transient(record, former);
    if (route !== former) this.table.set(eid, route);
    route.expires = entries[0]?.expires ?? 0;
    return route;
  }

  /** For an entry of a NERD database. The route lasts as long as the record. */
  ofCopy(record: MappingRecord): Route {
    const former = this.copied.get(record);
    if (this.isCurrent(former, record)) return former;
    const route = this.transient(record, former);
    this.copied.set(record, route);
    return route;
  }

  /** For an answer that is not in the cache. */
  transient(record: MappingRecord, former?: Route): Route {
    return makeRoute(record, this.context.network, former);
  }

  private isCurrent(route: Route | undefined, record: MappingRecord): route is Route {
    return route?.record === record && route.sources === this.context.network.rlocs;
  }
}
