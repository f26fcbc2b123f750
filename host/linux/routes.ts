/** The kernel's routing tables. */

import { concatBytes } from "@noble/hashes/utils.js";
import type { Eid } from "../../wire/eid.ts";
import type { Ip } from "../../wire/ip.ts";
import type { Libc } from "./libc.ts";
import { attribute, Flag, readAttributes, request, unless } from "./netlink.ts";
import { domainOf, integers } from "./socket.ts";

const Request = { newRoute: 24, deleteRoute: 25, getRoute: 26 } as const;
const Route = {
  destination: 1,
  source: 2,
  inputDevice: 3,
  device: 4,
  gateway: 5,
  table: 15,
  via: 18,
} as const;
const Scope = { global: 0, link: 253, any: 255 } as const;

const ROUTE_HEADER_SIZE = 12;
const TYPE_OFFSET = 7;
const MAIN_TABLE = 254;
const STATIC = 4;
const UNICAST = 1;
const ON_LINK = 4;

export interface NextHop {
  readonly device: number;
  /** The netlink attribute that names a gateway of either family; empty for a destination on the link. */
  readonly gateway: Uint8Array;
}

/** A `struct rtmsg`. */
function routeHeader(domain: number, length: number, scope: number, flags = 0): Uint8Array {
  return concatBytes(Uint8Array.of(domain, length, 0, 0, 0, STATIC, scope, UNICAST), integers(flags));
}

function describeRoute(device: number, { bytes, length }: Eid, table: number): Uint8Array {
  return concatBytes(
    routeHeader(domainOf(bytes), length, bytes.length === 4 ? Scope.link : Scope.global),
    attribute(Route.destination, bytes),
    attribute(Route.device, integers(device)),
    attribute(Route.table, integers(table)),
  );
}

/** Fails with EEXIST rather than replace an existing route. */
export function addRoute(libc: Libc, device: number, prefix: Eid, table = MAIN_TABLE): void {
  request(libc, Request.newRoute, Flag.create | Flag.exclusive, describeRoute(device, prefix, table));
}

/** Removes only the route through `device`. A route to the same prefix through another device stays. */
export function removeRoute(libc: Libc, device: number, prefix: Eid, table = MAIN_TABLE): void {
  unless("ESRCH", () => request(libc, Request.deleteRoute, 0, describeRoute(device, prefix, table)));
}

export function setDefaultRoute(
  libc: Libc,
  domain: number,
  table: number,
  { device, gateway }: NextHop,
): void {
  request(
    libc,
    Request.newRoute,
    Flag.create | Flag.replace,
    // This table has no route to the gateway, so tell the kernel that the gateway is on the link.
    routeHeader(domain, 0, Scope.global, gateway.length > 0 ? ON_LINK : 0),
    attribute(Route.device, integers(device)),
    attribute(Route.table, integers(table)),
    gateway,
  );
}

export function removeDefaultRoute(libc: Libc, domain: number, table: number): void {
  const route = concatBytes(routeHeader(domain, 0, Scope.any), attribute(Route.table, integers(table)));
  unless("ESRCH", () => request(libc, Request.deleteRoute, 0, route));
}

function queryRoute(
  libc: Libc,
  destination: Ip,
  sourceLength: number,
  ...details: Uint8Array[]
): NextHop | undefined {
  const question = new Uint8Array(ROUTE_HEADER_SIZE);
  question.set([domainOf(destination), destination.length * 8, sourceLength]);
  const answer = request(
    libc,
    Request.getRoute,
    0,
    question,
    attribute(Route.destination, destination),
    ...details,
  );
  const values = readAttributes(answer.subarray(ROUTE_HEADER_SIZE));
  const device = values.get(Route.device);
  if (answer[TYPE_OFFSET] !== UNICAST || !device) return undefined;
  const gateways = [Route.gateway, Route.via].flatMap((type) => {
    const value = values.get(type);
    return value ? [attribute(type, value)] : [];
  });
  return { device: new DataView(device.buffer).getInt32(0, true), gateway: concatBytes(...gateways) };
}

/**
 * The next hop to `destination`, using only the routes through `device`. Undefined if the destination is not
 * another host, such as a local or broadcast address.
 */
export function nextHopThrough(libc: Libc, device: number, destination: Ip): NextHop | undefined {
  return queryRoute(libc, destination, 0, attribute(Route.device, integers(device)));
}

/** Where a packet would go that arrived on `device`. Throws where the kernel would refuse it. */
export function nextHopFrom(libc: Libc, device: number, source: Ip, destination: Ip): NextHop | undefined {
  const details = [attribute(Route.source, source), attribute(Route.inputDevice, integers(device))];
  return queryRoute(libc, destination, source.length * 8, ...details);
}
