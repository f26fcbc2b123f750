/** Works out the node's own routing tables from the machine's routes. Nothing here calls the kernel. */

import { covers, type Eid, eidKey, ipEid } from "../../wire/eid.ts";
import { type Ip, isBeyondLink } from "../../wire/ip.ts";
import { type KernelRoute, RouteProtocol, RouteType } from "./routes.ts";

/** A route with this metric gives way to any other for the same prefix. */
const WORST_METRIC = 0xffff_ffff;

/** A route with no next hop. One of the type `throw` sends the lookup on to the next rule. */
export function routeOfType(type: number, table: number, prefix: Eid, metric = WORST_METRIC): KernelRoute {
  return { table, prefix, metric, type, protocol: RouteProtocol.own, hops: [] };
}

function copyTo(table: number, route: KernelRoute, prefix = route.prefix): KernelRoute {
  return { ...route, table, prefix, protocol: RouteProtocol.own };
}

/** Where one RLOC's packets may leave. The numbers are interface indexes. */
export interface Uplink {
  readonly address: Ip;
  /** The interface that has the address, if one does. */
  readonly device: number | undefined;
  /** The interfaces of the other RLOCs. */
  readonly others: ReadonlySet<number>;
  /** The interfaces that are up and have carrier. */
  readonly working: ReadonlySet<number>;
}

/**
 * The machine's routes as one RLOC's packets use them. Where its own interface has a route, the default routes
 * of other interfaces are left out, and so is any route through another RLOC's uplink or gateway.
 */
export function uplinkTable(table: number, routes: readonly KernelRoute[], uplink: Uplink): KernelRoute[] {
  const { address, device, others, working } = uplink;
  const usable = routes.flatMap((route) => {
    const { prefix, source } = route;
    if (prefix.bytes.length !== address.length || (source && !covers(source, ipEid(0, address)))) return [];
    if (prefix.length > 0 && address.length === 16 && prefix.bytes[0] === 0xfe && !isBeyondLink(prefix.bytes))
      return [];
    const live = route.hops.filter((hop) => working.has(hop.device));
    const own = live.filter((hop) => hop.device === device);
    if (route.hops.length > 0 && live.length === 0) return [];
    return [{ ...copyTo(table, route), source: undefined, hops: own.length > 0 ? own : live }];
  });
  const isOwn = ({ hops }: KernelRoute): boolean => hops.some((hop) => hop.device === device);
  const own = usable.filter(isOwn);
  const uplinks = new Set(
    usable.flatMap(({ prefix, hops }) => (prefix.length === 0 ? hops.map((hop) => hop.device) : [])),
  );
  const isRival = ({ prefix, hops }: KernelRoute): boolean =>
    hops.some(
      (hop) =>
        prefix.length === 0 ||
        (others.has(hop.device) && (hop.gateway.length > 0 || uplinks.has(hop.device))),
    ) ||
    // Two uplinks may be in one subnet.
    (hops.length > 0 &&
      own.some((route) => route.prefix.length === prefix.length && covers(route.prefix, prefix)));
  const isReplaced = (route: KernelRoute): boolean =>
    isRival(route) && own.some(({ prefix }) => covers(prefix, route.prefix));
  return usable.filter((route) => isOwn(route) || !isReplaced(route));
}

/** The routes that the machine would use in place of a tunnel's. */
export class HiddenRoutes {
  /** The machine's routes that cover one of the tunnel's. More specific ones are not hidden by it. */
  private readonly hidden: readonly KernelRoute[];

  constructor(
    routes: readonly KernelRoute[],
    /** The tunnel's routes. */
    private readonly prefixes: readonly Eid[],
  ) {
    this.hidden = routes.filter((route) => prefixes.some((prefix) => covers(route.prefix, prefix)));
  }

  /** The longest of them that cover `prefix`, for each source prefix, the best metric first. */
  covering(prefix: Eid): KernelRoute[] {
    const all = this.hidden.filter((route) => covers(route.prefix, prefix));
    const sourceOf = ({ source }: KernelRoute): string => (source ? eidKey(source) : "");
    const isLongest = (route: KernelRoute): boolean =>
      !all.some((other) => sourceOf(other) === sourceOf(route) && other.prefix.length > route.prefix.length);
    return all.filter(isLongest).sort((a, b) => a.metric - b.metric);
  }

  /** The routes with which `table` leads `prefix` past the tunnel. */
  within(table: number, prefix: Eid): KernelRoute[] {
    const inner = this.prefixes.filter((each) => each.length > prefix.length && covers(prefix, each));
    const parts = this.prefixes.some((each) => covers(each, prefix)) ? [prefix, ...inner] : inner;
    return parts.flatMap((part) => this.copies(table, part));
  }

  /** The routes with which `table` leads everything past the tunnel, except the prefixes in `kept`. */
  except(table: number, kept: readonly Eid[]): KernelRoute[] {
    const parts = this.prefixes.filter((prefix) => !kept.some((each) => covers(each, prefix)));
    const holes = kept.filter((each) => parts.some((part) => covers(part, each)));
    return [
      ...holes.map((prefix) => routeOfType(RouteType.throw, table, prefix)),
      ...parts.flatMap((part) => this.copies(table, part)),
    ];
  }

  private copies(table: number, prefix: Eid): KernelRoute[] {
    return this.covering(prefix).map((route) => copyTo(table, route, prefix));
  }
}
