import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import type { Mapping } from "../../store/mapping.ts";
import { PrefixTable } from "../../store/prefix-table.ts";
import type { MappingStore } from "../../store/store.ts";
import type { Eid } from "../../wire/eid.ts";
import { type Ip, includesIp } from "../../wire/ip.ts";
import type { MappingRecord } from "../../wire/record.ts";
import { makeRoute, type Route } from "./route.ts";

/** The `Route` of each map-cache entry that has carried traffic. */
export class Routes {
  private readonly table = new PrefixTable<Route>();
  private readonly copied = new WeakMap<MappingRecord, Route>();
  private readonly removed: Eid[] = [];
  private readonly alarm: Alarm;

  constructor(
    private readonly context: Pick<Context, "clock" | "network">,
    store: MappingStore,
  ) {
    // A refresh removes an entry and puts it back, so only what stays away loses its counts.
    this.alarm = context.clock.alarm(() => {
      for (const eid of this.removed.splice(0)) if (!store.get("cached", eid)) this.table.delete(eid);
    });
    store.watch(({ origin, eid, after }) => {
      if (origin !== "cached" || after || !this.table.get(eid)) return;
      this.removed.push(eid);
      this.alarm.by(0);
    });
  }

  get(eid: Eid): Route | undefined {
    return this.table.get(eid);
  }

  of({ eid, record }: Mapping): Route {
    const former = this.table.get(eid);
    if (former?.record === record) return former;
    const route = this.transient(record, former);
    this.table.set(eid, route);
    return route;
  }

  /** For an entry of a NERD database. The route lasts as long as the record. */
  ofCopy(record: MappingRecord): Route {
    let route = this.copied.get(record);
    if (!route) {
      route = this.transient(record);
      this.copied.set(record, route);
    }
    return route;
  }

  /** For an answer that is not in the cache. */
  transient(record: MappingRecord, former?: Route): Route {
    const { network } = this.context;
    return makeRoute(
      record,
      (address: Ip) => network.canReach(address) && !includesIp(network.rlocs, address),
      former,
    );
  }
}
