import { covers, type Eid, eidKey, halves, ipEid } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { formatIp, type Ip, includesIp } from "../../wire/ip.ts";
import { errorCode, errorMessage } from "../errors.ts";
import type { Link } from "../machine.ts";
import type { Routing } from "../tunnels.ts";
import type { Libc } from "./libc.ts";
import { addHostAddress, addPlaceholderAddress, removeHostAddress } from "./links.ts";
import { routeOfType } from "./route-tables.ts";
import {
  addRoute,
  type KernelRoute,
  MAPPED_PROTOCOL,
  RouteProtocol,
  RouteType,
  removeRoute,
  routeKey,
} from "./routes.ts";

/** What `ip route add` gives a route with no metric. */
const DEFAULT_METRIC = { ipv4: 0, ipv6: 1024 } as const;

/** An address or a route of the device. */
interface Entry {
  /** How an error message names it. */
  readonly name: string;
  readonly route?: KernelRoute;
  readonly address?: Ip;
  add(): void;
  remove(): void;
}

function attempt(action: "add" | "remove", entry: Entry): void {
  try {
    entry[action]();
  } catch (error) {
    const cause =
      errorCode(error) === "EEXIST"
        ? "it exists already; remove it, or use another table"
        : errorMessage(error);
    throw new Error(`cannot ${action} ${entry.name}: ${cause}`);
  }
}

/**
 * The kernel routes for one configured route. A default route is added as its two halves (/1). They are more
 * specific than the machine's own default route, which can then stay.
 */
function partsOf(route: Eid): Eid[] {
  return route.length === 0 ? halves(route) : [route];
}

export interface RoutingPlace {
  /** The device's index. */
  readonly index: number;
  readonly table: number;
  /**
   * The metric of the unreachable routes that `strict` adds. It is higher than any other route's, and tells them
   * from those of another device or node.
   */
  readonly strictMetric: number;
}

/** The routes and addresses that the node has given a device. */
export class DeviceRouting {
  private readonly present = new Map<string, Entry>();

  constructor(
    private readonly libc: Libc,
    readonly place: RoutingPlace,
    public routing: Routing,
  ) {}

  /** The prefixes that are routed into the device: the node's, and any that others have added to `routes`. */
  prefixesAmong(routes: readonly KernelRoute[]): Eid[] {
    const listed = routes.flatMap(({ prefix, hops, protocol }) =>
      protocol !== MAPPED_PROTOCOL && hops.some(({ device }) => device === this.place.index) ? [prefix] : [],
    );
    const all = [...this.routing.routes.flatMap(partsOf), ...this.strictParts(), ...listed];
    return [...new Map(all.map((prefix) => [eidKey(prefix), prefix])).values()];
  }

  /** Applies the new routes and addresses. If any of that fails, it restores the previous ones and throws. */
  change(routing: Routing, links: readonly Link[]): void {
    const [former, before] = [this.routing, new Map(this.present)];
    try {
      this.routing = routing;
      this.applyEntries(this.wanted(links));
    } catch (error) {
      this.routing = former;
      try {
        this.applyEntries(before);
      } catch (second) {
        throw new Error(`${errorMessage(error)}; and while undoing the change, ${errorMessage(second)}`);
      }
      throw error;
    }
  }

  /** Puts back what the kernel has lost, and follows the router's addresses. Returns what has failed. */
  restore(routes: readonly KernelRoute[], links: readonly Link[]): string[] {
    const { index, strictMetric } = this.place;
    const addresses = links.find((link) => link.index === index)?.addresses.map(({ ip }) => ip) ?? [];
    const own = routes.filter(({ metric, hops }) => metric === strictMetric || hops[0]?.device === index);
    const inKernel = new Map(own.map((route) => [routeKey(route), route]));
    for (const [key, { route, address }] of this.present)
      if (route ? !inKernel.has(key) : !(address && includesIp(addresses, address))) this.present.delete(key);
    const wanted = this.wanted(links);
    // Someone may have put a route back, and an earlier run may have left unreachable routes.
    for (const [key, route] of inKernel)
      if ((route.metric === strictMetric && route.protocol === RouteProtocol.own) || wanted.has(key))
        this.present.set(key, this.routeEntry(route)[1]);
    const problems: string[] = [];
    this.applyEntries(wanted, (error) => problems.push(errorMessage(error)));
    return problems;
  }

  /** Adds before it removes, so that traffic which both settings cover never lacks a route. */
  private applyEntries(wanted: ReadonlyMap<string, Entry>, onError?: (error: unknown) => void): void {
    const additions = [...wanted].filter(([key]) => !this.present.has(key));
    const removals = [...this.present].filter(([key]) => !wanted.has(key));
    for (const [key, entry] of [...additions, ...removals]) {
      try {
        attempt(wanted.has(key) ? "add" : "remove", entry);
        if (!this.present.delete(key)) this.present.set(key, entry);
      } catch (error) {
        if (!onError) throw error;
        onError(error);
      }
    }
  }

  private wanted(links: readonly Link[]): Map<string, Entry> {
    const { routes, ownPrefixes, strictPrefixes } = this.routing;
    const { index, table, strictMetric } = this.place;
    const hops = [{ device: index, gateway: new Uint8Array() }];
    const into = (
      prefix: Eid,
      metric: number = DEFAULT_METRIC[prefix.bytes.length === 4 ? "ipv4" : "ipv6"],
    ): KernelRoute => ({
      table,
      prefix,
      metric,
      type: RouteType.unicast,
      protocol: RouteProtocol.static,
      hops,
    });
    return new Map([
      ...this.addressesIn(ownPrefixes, links),
      ...routes.flatMap((route) => partsOf(route).map((part) => this.routeEntry(into(part), route))),
      ...this.strictParts().map((prefix) => this.routeEntry(into(prefix, strictMetric - 1))),
      ...strictPrefixes.map((prefix) =>
        this.routeEntry(routeOfType(RouteType.unreachable, table, prefix, strictMetric)),
      ),
    ]);
  }

  /** An unreachable route inside a wider route of the tunnel would hide it, so the tunnel gets that prefix too. */
  private strictParts(): Eid[] {
    const { routes, strictPrefixes } = this.routing;
    const parts = routes.flatMap(partsOf);
    return strictPrefixes.filter((prefix) =>
      parts.some((part) => part.length < prefix.length && covers(part, prefix)),
    );
  }

  private routeEntry(route: KernelRoute, configured = route.prefix): [string, Entry] {
    const { libc } = this;
    const entry = {
      name: `the route ${formatEid(configured)}`,
      route,
      add: () => addRoute(libc, route, route.type === RouteType.unreachable),
      remove: () => removeRoute(libc, route),
    };
    return [routeKey(route), entry];
  }

  /** The router's first address of each family in the prefixes. */
  private addressesIn(prefixes: readonly Eid[], links: readonly Link[]): [string, Entry][] {
    const own = links
      .flatMap(({ index, addresses }) => (index === this.place.index ? [] : addresses))
      .filter(
        ({ ip, state }) =>
          state !== "temporary" && prefixes.some((prefix) => covers(prefix, ipEid(prefix.iid, ip))),
      );
    return [4, 16]
      .flatMap((size) => own.find(({ ip }) => ip.length === size) ?? [])
      .map(({ ip }) => [`address ${formatIp(ip)}`, this.addressEntry(ip)]);
  }

  private addressEntry(address: Ip): Entry {
    const { libc } = this;
    const { index } = this.place;
    return {
      name: `the address ${formatIp(address)}`,
      address,
      add: () => addHostAddress(libc, index, address),
      remove: () => {
        // Linux drops a device's IPv4 routes along with its last IPv4 address.
        if (address.length === 4) addPlaceholderAddress(libc, index);
        removeHostAddress(libc, index, address);
      },
    };
  }
}
