/** The kernel's routing tables. */

import { bytesToHex, concatBytes } from "@noble/hashes/utils.js";
import { type Eid, eidKey, ipEid } from "../../wire/eid.ts";
import type { Ip } from "../../wire/ip.ts";
import { errorCode } from "../errors.ts";
import type { Libc } from "./libc.ts";
import { attribute, dump, Flag, integerOf, readAttributes, request, unless } from "./netlink.ts";
import { Domain, domainOf, integers } from "./socket.ts";

const Request = { newRoute: 24, deleteRoute: 25, getRoute: 26 } as const;
const Route = {
  destination: 1,
  source: 2,
  inputDevice: 3,
  device: 4,
  gateway: 5,
  metric: 6,
  preferredSource: 7,
  metrics: 8,
  multipath: 9,
  table: 15,
  via: 18,
  preference: 20,
  encapsulationType: 21,
  encapsulation: 22,
  nextHopId: 30,
} as const;
const Scope = { global: 0, link: 253, any: 255 } as const;

export const MAIN_TABLE = 254;
export const RouteType = {
  unicast: 1,
  local: 2,
  blackhole: 6,
  unreachable: 7,
  prohibit: 8,
  throw: 9,
} as const;
/** `own` marks what this program adds, apart from a tunnel's routes. No other program has that number. */
export const RouteProtocol = { kernel: 2, boot: 3, static: 4, ra: 9, dhcp: 16, own: 143 } as const;

/** Marks the routes and proxy entries that follow the mappings, so that a routing daemon can pick them out. */
export const MAPPED_PROTOCOL = 144;

const HEADER_SIZE = 12;
const HOP_HEADER_SIZE = 8;
const [DEAD, ON_LINK] = [1, 4];
const METRIC_MTU = 2;
const CLONED = 0x200;
const NONE = new Uint8Array();

export interface NextHop {
  readonly device: number;
  /** The netlink attributes that name a gateway of either family; empty for a destination on the link. */
  readonly gateway: Uint8Array;
  /** The gateway is on the link, even though no route says so. */
  readonly onLink?: boolean;
  /** Its weight among several, less one. */
  readonly weight?: number;
}

export interface KernelRoute {
  readonly table: number;
  readonly prefix: Eid;
  /** An IPv6 route may be only for packets from this prefix. */
  readonly source?: Eid | undefined;
  readonly metric: number;
  readonly type: number;
  readonly protocol: number;
  readonly hops: readonly NextHop[];
  /** Among IPv6 routes with one metric, the highest is used (RFC 4191): 1, 0 or -1. */
  readonly preference?: number;
  /** Further attributes that a copy of the route needs, such as its MTU. */
  readonly extra?: Uint8Array;
}

function attributesAmong(values: ReadonlyMap<number, Uint8Array>, ...types: number[]): Uint8Array {
  return concatBytes(
    ...types.map((type) => {
      const value = values.get(type);
      return value ? attribute(type, value) : NONE;
    }),
  );
}

function gatewayIn(values: ReadonlyMap<number, Uint8Array>): Uint8Array {
  return attributesAmong(values, Route.gateway, Route.via, Route.encapsulationType, Route.encapsulation);
}

function readHops(values: ReadonlyMap<number, Uint8Array>, flags: number): NextHop[] {
  const several = values.get(Route.multipath);
  const device = integerOf(values.get(Route.device));
  if (!several)
    return device ? [{ device, gateway: gatewayIn(values), onLink: (flags & ON_LINK) !== 0 }] : [];
  const hops: NextHop[] = [];
  for (let at = 0; at + HOP_HEADER_SIZE <= several.length; ) {
    const head = integerOf(several, at);
    const size = Math.max(head & 0xffff, HOP_HEADER_SIZE);
    const gateway = gatewayIn(readAttributes(several.subarray(at + HOP_HEADER_SIZE, at + size)));
    // The kernel keeps the hop through an interface that is down, but accepts no new route with it.
    if (!((head >> 16) & DEAD))
      hops.push({
        device: integerOf(several, at + 4),
        gateway,
        onLink: ((head >> 16) & ON_LINK) !== 0,
        weight: head >>> 24,
      });
    at += size + (-size & 3);
  }
  return hops;
}

/** Undefined for a route of another family, one for a single type of service, and a cached one. */
export function readRoute(body: Uint8Array): KernelRoute | undefined {
  const [domain, length = 0, sourceLength = 0, tos, table = 0, protocol = 0, , type = 0] = body;
  const flags = integerOf(body, 8);
  if ((domain !== Domain.ipv4 && domain !== Domain.ipv6) || tos !== 0 || flags & CLONED) return undefined;
  const values = readAttributes(body.subarray(HEADER_SIZE));
  const prefixOf = (bytes: Ip = new Uint8Array(domain === Domain.ipv4 ? 4 : 16), bits = 0): Eid =>
    ipEid(0, bytes, bits);
  const hops = type === RouteType.unicast ? readHops(values, flags) : [];
  const named = type === RouteType.unicast && hops.length === 0 ? [Route.nextHopId] : [];
  return {
    table: integerOf(values.get(Route.table)) || table,
    prefix: prefixOf(values.get(Route.destination), length),
    source: sourceLength > 0 ? prefixOf(values.get(Route.source), sourceLength) : undefined,
    metric: integerOf(values.get(Route.metric)),
    type,
    protocol,
    hops,
    preference: ((values.get(Route.preference)?.[0] ?? 0) << 30) >> 30,
    extra: attributesAmong(values, Route.preferredSource, Route.metrics, ...named),
  };
}

/** The routes of one table in both families. `protocol` and `isWanted`, which is given a prefix's length, narrow them. */
export function* listRoutes(
  libc: Libc,
  table: number,
  protocol = 0,
  isWanted = (_length: number): boolean => true,
): Generator<KernelRoute> {
  for (const domain of [Domain.ipv4, Domain.ipv6]) {
    const header = Uint8Array.of(domain, 0, 0, 0, 0, protocol, 0, 0, 0, 0, 0, 0);
    try {
      for (const body of dump(libc, Request.getRoute, header, attribute(Route.table, integers(table)))) {
        const route = body[0] === domain && isWanted(body[1] ?? 0) ? readRoute(body) : undefined;
        if (route?.table === table && (protocol === 0 || route.protocol === protocol)) yield route;
      }
    } catch (error) {
      // The table does not exist.
      if (errorCode(error) !== "ENOENT") throw error;
    }
  }
}

function describeHops(hops: readonly NextHop[]): Uint8Array {
  const [first, second] = hops;
  if (!first) return NONE;
  if (!second) return concatBytes(attribute(Route.device, integers(first.device)), first.gateway);
  const describe = ({ device, gateway, onLink, weight = 0 }: NextHop): Uint8Array =>
    concatBytes(
      integers((weight << 24) | (onLink ? ON_LINK << 16 : 0) | (HOP_HEADER_SIZE + gateway.length), device),
      gateway,
    );
  return attribute(Route.multipath, ...hops.map(describe));
}

function describeRoute(route: KernelRoute, scope: number): Uint8Array {
  const { table, prefix, source, metric, type, protocol, hops } = route;
  return concatBytes(
    Uint8Array.of(domainOf(prefix.bytes), prefix.length, source?.length ?? 0, 0, 0, protocol, scope, type),
    integers(hops.length === 1 && hops[0]?.onLink ? ON_LINK : 0),
    attribute(Route.destination, prefix.bytes),
    source ? attribute(Route.source, source.bytes) : NONE,
    attribute(Route.table, integers(table)),
    attribute(Route.metric, integers(metric)),
    describeHops(hops),
  );
}

export function withMtu(route: KernelRoute, mtu: number): KernelRoute {
  const kept = attributesAmong(readAttributes(route.extra ?? NONE), Route.nextHopId);
  return {
    ...route,
    extra: concatBytes(attribute(Route.metrics, attribute(METRIC_MTU, integers(mtu))), kept),
  };
}

/** Two routes with the same key take each other's place. */
export function routeKey({ table, prefix, source, metric }: KernelRoute): string {
  return `${table} ${metric} ${source && eidKey(source)} ${eidKey(prefix)}`;
}

/** Whether two routes with the same key do the same. */
export function sameRoute(a: KernelRoute, b: KernelRoute): boolean {
  const describe = ({ type, hops, extra = NONE }: KernelRoute): string =>
    `${type} ${bytesToHex(concatBytes(describeHops(hops), extra))}`;
  return describe(a) === describe(b);
}

/** Unless it may `replace` a route with the same key, it fails with EEXIST where there is one. */
export function addRoute(libc: Libc, route: KernelRoute, replace = false): void {
  const { prefix, hops, extra = NONE } = route;
  const isDirect =
    prefix.bytes.length === 4 && hops.length > 0 && hops.every(({ gateway }) => gateway.length === 0);
  const flags = Flag.create | (replace ? Flag.replace : Flag.exclusive);
  request(libc, Request.newRoute, flags, describeRoute(route, isDirect ? Scope.link : Scope.global), extra);
}

/** Removes only the route with this protocol and these next hops. */
export function removeRoute(libc: Libc, route: KernelRoute): void {
  unless("ESRCH", () => request(libc, Request.deleteRoute, 0, describeRoute(route, Scope.any)));
}

function queryRoute(libc: Libc, destination: Ip, sourceLength: number, ...details: Uint8Array[]): Uint8Array {
  const question = new Uint8Array(HEADER_SIZE);
  question.set([domainOf(destination), destination.length * 8, sourceLength]);
  return request(libc, Request.getRoute, 0, question, attribute(Route.destination, destination), ...details);
}

function nextHopIn(answer: Uint8Array): NextHop | undefined {
  return answer[7] === RouteType.unicast
    ? readHops(readAttributes(answer.subarray(HEADER_SIZE)), 0)[0]
    : undefined;
}

/** Whether the kernel delivers packets for the address to this machine, as it does for all of 127/8. */
export function isLocalAddress(libc: Libc, address: Ip): boolean {
  try {
    return queryRoute(libc, address, 0)[7] === RouteType.local;
  } catch {
    return false;
  }
}

/** The next hop for a packet of this machine's, or undefined if it stays here. Throws where there is no route. */
export function nextHopOut(libc: Libc, destination: Ip, source?: Ip): NextHop | undefined {
  const details = source ? [attribute(Route.source, source)] : [];
  return nextHopIn(queryRoute(libc, destination, (source?.length ?? 0) * 8, ...details));
}

/**
 * The next hop to `destination`, using only the routes through `device`. Undefined if the destination is not
 * another host, such as a local or broadcast address.
 */
export function nextHopThrough(libc: Libc, device: number, destination: Ip): NextHop | undefined {
  return nextHopIn(queryRoute(libc, destination, 0, attribute(Route.device, integers(device))));
}

/** Where a packet would go that arrived on `device`. Throws where the kernel would refuse it. */
export function nextHopFrom(libc: Libc, device: number, source: Ip, destination: Ip): NextHop | undefined {
  const details = [attribute(Route.source, source), attribute(Route.inputDevice, integers(device))];
  return nextHopIn(queryRoute(libc, destination, source.length * 8, ...details));
}
