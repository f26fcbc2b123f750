/** The settings and addresses of a device. */

import { concatBytes } from "@noble/hashes/utils.js";
import type { Ip } from "../../wire/ip.ts";
import type { Libc } from "./libc.ts";
import { attribute, Flag, request, unless } from "./netlink.ts";
import { Domain, domainOf, integers } from "./socket.ts";

const Request = { setLink: 19, newAddress: 20, deleteAddress: 21 } as const;
const Link = { mtu: 4, queueLength: 13, familySpecific: 26, addressGeneration: 8, ipv4Settings: 1 } as const;
const Ipv4 = { forwarding: 1, reversePathFilter: 8, acceptLocal: 23 } as const;
const Address = { address: 1, local: 2, flags: 8 } as const;
const Scope = { global: 0, host: 254 } as const;

const IFF_UP = 1;
const LOOSE = 2;
const NO_LINK_LOCAL = 1;
const NO_DAD_AND_NO_ROUTE = 0x202;
/**
 * An address with no effect of its own: the machine has all of 127/8 anyway, and an address with host scope
 * is never the source of a packet that leaves the machine.
 */
const PLACEHOLDER = Uint8Array.of(127, 255, 43, 41);

function setForFamily(libc: Libc, device: number, domain: number, setting: Uint8Array): void {
  const nested = attribute(Link.familySpecific, attribute(domain, setting));
  request(libc, Request.setLink, 0, integers(0, device, 0, 0), nested);
}

export function bringUp(libc: Libc, device: number, mtu: number, queueLength: number): void {
  try {
    // With no link-local address the device has no route of its own, and sends no solicitations.
    setForFamily(libc, device, Domain.ipv6, attribute(Link.addressGeneration, Uint8Array.of(NO_LINK_LOCAL)));
  } catch {
    // This kernel has no IPv6.
  }
  const settings = [attribute(Link.mtu, integers(mtu)), attribute(Link.queueLength, integers(queueLength))];
  request(libc, Request.setLink, 0, integers(0, device, IFF_UP, IFF_UP), ...settings);
}

function describeAddress(device: number, ip: Ip, scope: number): Uint8Array {
  return concatBytes(
    Uint8Array.of(domainOf(ip), ip.length * 8, 0, scope),
    integers(device),
    attribute(Address.address, ip),
    attribute(Address.local, ip),
    attribute(Address.flags, integers(NO_DAD_AND_NO_ROUTE)),
  );
}

export function addHostAddress(libc: Libc, device: number, ip: Ip, scope: number = Scope.global): void {
  unless("EEXIST", () => request(libc, Request.newAddress, Flag.create, describeAddress(device, ip, scope)));
}

export function removeHostAddress(libc: Libc, device: number, ip: Ip): void {
  unless("EADDRNOTAVAIL", () =>
    request(libc, Request.deleteAddress, 0, describeAddress(device, ip, Scope.global)),
  );
}

/** Gives a device an IPv4 address, for the cases in which Linux treats a device without one differently. */
export function addPlaceholderAddress(libc: Libc, device: number): void {
  addHostAddress(libc, device, PLACEHOLDER, Scope.host);
}

/** Has the kernel forward IPv4 from this device whatever the source, the router's own addresses included. */
export function acceptAnySource(libc: Libc, device: number): void {
  // Linux applies the higher of the device's rp_filter and the machine's, so the filter can be made loose but
  // not turned off. Even a loose filter drops everything from a device that has no address.
  addPlaceholderAddress(libc, device);
  const settings = attribute(
    Link.ipv4Settings,
    attribute(Ipv4.forwarding, integers(1)),
    attribute(Ipv4.reversePathFilter, integers(LOOSE)),
    attribute(Ipv4.acceptLocal, integers(1)),
  );
  setForFamily(libc, device, Domain.ipv4, settings);
}
