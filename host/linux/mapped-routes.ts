import type { Eid } from "../../wire/eid.ts";
import type { MappedRoutes } from "../tunnels.ts";
import type { Libc } from "./libc.ts";
import { causeOf } from "./own-tables.ts";
import { addRoute, type KernelRoute, MAPPED_PROTOCOL, RouteType, removeRoute } from "./routes.ts";

/** A route of the operator's for the same prefix usually has a lower one, and so is neither replaced nor overridden. */
const METRIC = 4341;

/** Routes into a tunnel device, in one table. */
export class KernelMappedRoutes implements MappedRoutes {
  private readonly watchers: ((prefix?: Eid) => void)[] = [];

  constructor(
    private readonly libc: Libc,
    private readonly table: number,
    /** The device's present index. */
    private readonly device: () => number,
  ) {}

  set(prefix: Eid, present: boolean): string | undefined {
    const hops = [{ device: this.device(), gateway: new Uint8Array() }];
    const route = {
      table: this.table,
      prefix,
      metric: METRIC,
      type: RouteType.unicast,
      protocol: MAPPED_PROTOCOL,
      hops,
    };
    try {
      if (present) addRoute(this.libc, route, true);
      else removeRoute(this.libc, route);
      return undefined;
    } catch (error) {
      return causeOf(error);
    }
  }

  watch(lost: (prefix?: Eid) => void): void {
    this.watchers.push(lost);
  }

  /** Someone else has removed this route, or without one, may have removed any. */
  onRemoval(route?: KernelRoute): void {
    if (route && (route.table !== this.table || route.protocol !== MAPPED_PROTOCOL)) return;
    for (const watcher of this.watchers) watcher(route?.prefix);
  }
}
