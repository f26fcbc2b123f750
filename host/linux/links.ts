/** The machine's interfaces, and their settings and addresses. */

import { concatBytes } from "@noble/hashes/utils.js";
import type { Ip } from "../../wire/ip.ts";
import { addressState } from "../address-flags.ts";
import type { Link, LinkAddress } from "../machine.ts";
import type { Libc } from "./libc.ts";
import { attribute, dump, Flag, integerOf, readAttributes, request, textOf, unless } from "./netlink.ts";
import { Domain, domainOf, integers } from "./socket.ts";

const Request = { getLink: 18, setLink: 19, newAddress: 20, deleteAddress: 21, getAddress: 22 } as const;
const Setting = {
  mac: 1,
  name: 3,
  mtu: 4,
  queueLength: 13,
  familySpecific: 26,
  group: 27,
  filter: 29,
  addressGeneration: 8,
  ipv4Settings: 1,
} as const;
const Ipv4 = { forwarding: 1, reversePathFilter: 8, acceptLocal: 23 } as const;
const Address = { address: 1, local: 2, flags: 8 } as const;
const Scope = { global: 0, host: 254 } as const;

const IFF_UP = 1;
/** IFF_UP, IFF_RUNNING and IFF_LOWER_UP. */
const WORKING = 0x10041;
const SKIP_STATISTICS = 8;
const [LINK_HEADER_SIZE, ADDRESS_HEADER_SIZE] = [16, 8];
const LOOSE = 2;
const NO_LINK_LOCAL = 1;
const NO_DAD_AND_NO_ROUTE = 0x202;
/**
 * An address with no effect of its own: the machine has all of 127/8 anyway, and an address with host scope
 * is never the source of a packet that leaves the machine.
 */
const PLACEHOLDER = Uint8Array.of(127, 255, 43, 41);

export interface LinuxLink extends Link {
  readonly isUp: boolean;
  readonly mtu: number;
  readonly group: number;
  readonly mac: Uint8Array | undefined;
}

export function listLinks(libc: Libc): LinuxLink[] {
  const links = new Map<number, LinuxLink & { addresses: LinkAddress[] }>();
  const filter = attribute(Setting.filter, integers(SKIP_STATISTICS));
  for (const body of dump(libc, Request.getLink, new Uint8Array(LINK_HEADER_SIZE), filter)) {
    const [index, flags] = [integerOf(body, 4), integerOf(body, 8)];
    const values = readAttributes(body.subarray(LINK_HEADER_SIZE));
    links.set(index, {
      name: textOf(values.get(Setting.name)),
      index,
      working: (flags & WORKING) === WORKING,
      addresses: [],
      isUp: (flags & IFF_UP) !== 0,
      mtu: integerOf(values.get(Setting.mtu)),
      mac: values.get(Setting.mac),
      group: integerOf(values.get(Setting.group)),
    });
  }
  for (const body of dump(libc, Request.getAddress, new Uint8Array(ADDRESS_HEADER_SIZE))) {
    const values = readAttributes(body.subarray(ADDRESS_HEADER_SIZE));
    // On a point-to-point link, `address` is the other end's.
    const ip = values.get(Address.local) ?? values.get(Address.address);
    if (!ip || body[0] !== domainOf(ip)) continue;
    links
      .get(integerOf(body, 4))
      ?.addresses.push({ ip, length: body[1], state: addressState(body[2] ?? 0, ip.length === 16) });
  }
  return [...links.values()];
}

export function setGroup(libc: Libc, device: number, group: number): void {
  request(libc, Request.setLink, 0, integers(0, device, 0, 0), attribute(Setting.group, integers(group)));
}

function setForFamily(libc: Libc, device: number, domain: number, setting: Uint8Array): void {
  const nested = attribute(Setting.familySpecific, attribute(domain, setting));
  request(libc, Request.setLink, 0, integers(0, device, 0, 0), nested);
}

export function bringUp(libc: Libc, device: number, mtu: number, queueLength: number): void {
  try {
    // With no link-local address the device has no route of its own, and sends no solicitations.
    setForFamily(
      libc,
      device,
      Domain.ipv6,
      attribute(Setting.addressGeneration, Uint8Array.of(NO_LINK_LOCAL)),
    );
  } catch {
    // This kernel has no IPv6.
  }
  const settings = [
    attribute(Setting.mtu, integers(mtu)),
    attribute(Setting.queueLength, integers(queueLength)),
  ];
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

/** Turns a strict reverse-path filter into a loose one for this device. */
export function loosenFilter(libc: Libc, device: number): void {
  addPlaceholderAddress(libc, device);
  setForFamily(
    libc,
    device,
    Domain.ipv4,
    attribute(Setting.ipv4Settings, attribute(Ipv4.reversePathFilter, integers(LOOSE))),
  );
}

/** Has the kernel forward IPv4 from this device whatever the source, the router's own addresses included. */
export function acceptAnySource(libc: Libc, device: number): void {
  // Linux applies the higher of the device's rp_filter and the machine's, so the filter can be made loose but
  // not turned off. Even a loose filter drops everything from a device that has no address.
  addPlaceholderAddress(libc, device);
  const settings = attribute(
    Setting.ipv4Settings,
    attribute(Ipv4.forwarding, integers(1)),
    attribute(Ipv4.reversePathFilter, integers(LOOSE)),
    attribute(Ipv4.acceptLocal, integers(1)),
  );
  setForFamily(libc, device, Domain.ipv4, settings);
}
