/** The kernel's routing tables. */

import { concatBytes } from "@noble/hashes/utils.js";
import type { Eid } from "../../wire/eid.ts";
import type { Libc } from "./libc.ts";
import { attribute, Flag, request, unless } from "./netlink.ts";
import { domainOf, integers } from "./socket.ts";

const Request = { newRoute: 24, deleteRoute: 25 } as const;
const Route = { destination: 1, device: 4, table: 15 } as const;

const MAIN_TABLE = 254;
const STATIC = 4;
const UNICAST = 1;
const LINK_SCOPE = 253;

function describeRoute(device: number, { bytes, length }: Eid, table: number): Uint8Array {
  return concatBytes(
    Uint8Array.of(domainOf(bytes), length, 0, 0, 0, STATIC, bytes.length === 4 ? LINK_SCOPE : 0, UNICAST),
    integers(0),
    attribute(Route.destination, bytes),
    attribute(Route.device, integers(device)),
    attribute(Route.table, integers(table)),
  );
}

/** Fails with EEXIST sooner than replace a route. */
export function addRoute(libc: Libc, device: number, prefix: Eid, table = MAIN_TABLE): void {
  request(libc, Request.newRoute, Flag.create | Flag.exclusive, describeRoute(device, prefix, table));
}

/** Leaves a route to the same prefix through another device. */
export function removeRoute(libc: Libc, device: number, prefix: Eid, table = MAIN_TABLE): void {
  unless("ESRCH", () => request(libc, Request.deleteRoute, 0, describeRoute(device, prefix, table)));
}
