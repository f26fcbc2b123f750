/** The few rtnetlink requests that set a device up. */

import { getSystemErrorName } from "node:util";
import { concatBytes } from "@noble/hashes/utils.js";
import type { Eid } from "../../wire/eid.ts";
import type { Ip } from "../../wire/ip.ts";
import { type Libc, SystemError } from "./libc.ts";
import { Domain, domainOf, integers, Socket } from "./socket.ts";

const Request = { setLink: 19, newAddress: 20, newRoute: 24 } as const;
const Flag = { request: 1, acknowledge: 4, exclusive: 0x200, create: 0x400 } as const;
const Link = { mtu: 4, queueLength: 13, familySpecific: 26, addressGeneration: 8 } as const;
const Address = { address: 1, local: 2, flags: 8 } as const;
const Route = { destination: 1, device: 4, table: 15 } as const;

const HEADER_SIZE = 16;
const IFF_UP = 1;
const NO_LINK_LOCAL = 1;
const NO_DAD_AND_NO_ROUTE = 0x202;
const MAIN_TABLE = 254;
const STATIC = 4;
const UNICAST = 1;
const LINK_SCOPE = 253;

function attribute(type: number, ...parts: Uint8Array[]): Uint8Array {
  const value = concatBytes(...parts);
  return concatBytes(integers((type << 16) | (4 + value.length)), value, new Uint8Array(-value.length & 3));
}

function request(libc: Libc, type: number, flags: number, ...body: Uint8Array[]): void {
  const payload = concatBytes(...body);
  const head = integers(
    HEADER_SIZE + payload.length,
    ((Flag.request | Flag.acknowledge | flags) << 16) | type,
    1,
    0,
  );
  const { bytes, view, address } = libc.pin(4096);
  bytes.set(concatBytes(head, payload));
  const socket = new Socket(libc, Domain.netlink, { raw: 0, blocking: true });
  try {
    libc.check("netlink", libc.write(socket.descriptor, address, HEADER_SIZE + payload.length));
    libc.check("netlink", libc.read(socket.descriptor, address, bytes.length));
  } finally {
    socket.close();
  }
  const error = view.getInt32(HEADER_SIZE, true);
  if (error < 0) throw new SystemError("netlink", getSystemErrorName(error));
}

export function bringUp(libc: Libc, device: number, mtu: number, queueLength: number): void {
  try {
    // With no link-local address the device has no route of its own, and sends no solicitations.
    const ipv6 = attribute(Domain.ipv6, attribute(Link.addressGeneration, Uint8Array.of(NO_LINK_LOCAL)));
    request(libc, Request.setLink, 0, integers(0, device, 0, 0), attribute(Link.familySpecific, ipv6));
  } catch {
    // This kernel has no IPv6.
  }
  const settings = [attribute(Link.mtu, integers(mtu)), attribute(Link.queueLength, integers(queueLength))];
  request(libc, Request.setLink, 0, integers(0, device, IFF_UP, IFF_UP), ...settings);
}

export function addHostAddress(libc: Libc, device: number, ip: Ip): void {
  const head = concatBytes(Uint8Array.of(domainOf(ip), ip.length * 8, 0, 0), integers(device));
  const attributes = [
    attribute(Address.address, ip),
    attribute(Address.local, ip),
    attribute(Address.flags, integers(NO_DAD_AND_NO_ROUTE)),
  ];
  request(libc, Request.newAddress, Flag.create, head, ...attributes);
}

/** Fails with EEXIST sooner than replace a route. */
export function addRoute(libc: Libc, device: number, { bytes, length }: Eid, table = MAIN_TABLE): void {
  const head = Uint8Array.of(
    domainOf(bytes),
    length,
    0,
    0,
    0,
    STATIC,
    bytes.length === 4 ? LINK_SCOPE : 0,
    UNICAST,
    0,
    0,
    0,
    0,
  );
  const attributes = [
    attribute(Route.destination, bytes),
    attribute(Route.device, integers(device)),
    attribute(Route.table, integers(table)),
  ];
  request(libc, Request.newRoute, Flag.create | Flag.exclusive, head, ...attributes);
}
