/**
 * Native forwarding that needs only CAP_NET_ADMIN. A raw socket would need CAP_NET_RAW, so the packet is
 * instead written to a second TUN device. A policy rule has the kernel route what arrives on that device by a
 * separate table, and so not back into the tunnel.
 *
 * That table has only a default route for each family, which is set to the next hop of the packet being sent.
 * The kernel routes a packet before `write` returns, so the route can be changed for the next packet.
 *
 * Where the tunnel has a bypass (bypass.ts), only the first packets for a destination come this way.
 */

import { createHash } from "node:crypto";
import { closeSync, readFileSync } from "node:fs";
import { sameBytes } from "../../wire/bytes.ts";
import { ipEid } from "../../wire/eid.ts";
import { type Ip, ipKey } from "../../wire/ip.ts";
import type { Outbound } from "../../wire/segment.ts";
import { writeSegment } from "../../wire/segment.ts";
import { errorCode, errorMessage } from "../errors.ts";
import type { Libc, Pinned } from "./libc.ts";
import type { LinuxLink } from "./links.ts";
import { acceptAnySource, bringUp } from "./links.ts";
import { routeOfType } from "./route-tables.ts";
import {
  addRoute,
  listRoutes,
  type NextHop,
  nextHopFrom,
  nextHopThrough,
  RouteType,
  removeRoute,
} from "./routes.ts";
import { addRule, type Rule, removeRule } from "./rules.ts";
import { Domain, domainOf } from "./socket.ts";
import { openTun } from "./tun-open.ts";

const SUFFIX = "-out";
const MAX_NAME = 15;
/** Far above the tables that people number themselves. */
const FIRST_TABLE = 2 ** 30;
/** How long the next hop for a source and destination is cached, in milliseconds. */
const HOP_CACHE_LIFETIME = 1000;
const MAX_CACHED_HOPS = 4096;
const MAX_PACKET = 65_535;
/** Ahead of the main table's rule (32766), and of the rules that `ip rule add` numbers downwards from there. */
const PRIORITY = 4341;

/**
 * The second device's name and its table's number. They depend only on the tunnel's name, so a node
 * reuses the rules and the table that a killed one left.
 */
function deviceAndTableFor(tunnel: string): { name: string; table: number } {
  const digest = createHash("sha256").update(tunnel).digest();
  const fits = tunnel.length + SUFFIX.length <= MAX_NAME;
  const stem = fits ? tunnel : `${tunnel.slice(0, 5)}${digest.toString("hex", 0, 3)}`;
  return { name: `${stem}${SUFFIX}`, table: FIRST_TABLE + (digest.readUInt32BE() >>> 2) };
}

function sameHop(one: NextHop | undefined, other: NextHop): boolean {
  return one?.device === other.device && sameBytes(one.gateway, other.gateway);
}

function sourceOf({ buffer, start }: Outbound, size: number): Ip {
  const at = start + (size === 4 ? 12 : 8);
  return buffer.subarray(at, at + size);
}

/**
 * IPv4 forwarding is turned on for the one device through netlink. IPv6 has no such setting, so the
 * machine-wide one must be on.
 */
function forwardsIpv6(): boolean {
  return readFileSync("/proc/sys/net/ipv6/conf/all/forwarding", "utf8").trim() !== "0";
}

export class NativeDevice {
  private readonly name: string;
  private readonly table: number;
  private descriptor: number | undefined;
  private index = 0;
  private readonly output: Pinned;
  /** By source and destination: the next hop, or why there is none. */
  private readonly hops = new Map<string, NextHop | string>();
  private hopsExpire = 0;
  /** For each address family, the next hop that the table's default route now has. */
  private readonly defaultHops = new Map<number, NextHop>();

  constructor(
    private readonly libc: Libc,
    tunnel: string,
    /** The name of the interface for a destination, or undefined if the machine has no route there. */
    private readonly uplinkFor: (destination: Ip) => string | undefined,
  ) {
    ({ name: this.name, table: this.table } = deviceAndTableFor(tunnel));
    this.output = libc.pin(2 * MAX_PACKET);
    try {
      this.restore([]);
    } catch (error) {
      if (this.descriptor !== undefined) closeSync(this.descriptor);
      throw error;
    }
  }

  /** The machine has changed. Makes the device or brings it up, if that is needed. */
  restore(links: readonly LinuxLink[]): void {
    const { libc } = this;
    const link = links.find(({ index }) => index === this.index);
    this.hops.clear();
    this.defaultHops.clear();
    if (!link) {
      if (this.descriptor !== undefined) closeSync(this.descriptor);
      this.descriptor = undefined;
      this.descriptor = openTun(libc, this.name);
      this.index = libc.interfaceIndex(this.name);
    }
    // Nothing is routed into it, so it needs no queue.
    if (!link?.isUp) bringUp(libc, this.index, MAX_PACKET, 1);
  }

  /** Returns why the packet could not be sent. */
  send(packet: Outbound, destination: Ip): string | undefined {
    const { libc, output } = this;
    const hop = this.hopFor(sourceOf(packet, destination.length), destination);
    if (typeof hop === "string") return hop;
    try {
      this.setDefaultHop(domainOf(destination), hop);
      for (let index = 0; index < packet.count; index++)
        libc.check(
          "write",
          libc.write(this.descriptor ?? -1, output.address, writeSegment(packet, index, output, 0)),
        );
      return undefined;
    } catch (error) {
      return this.causeOf(error, destination);
    }
  }

  close(): void {
    if (this.descriptor !== undefined) closeSync(this.descriptor);
    this.descriptor = undefined;
    for (const domain of [Domain.ipv4, Domain.ipv6]) {
      try {
        for (const rule of this.rules(domain)) removeRule(this.libc, rule);
        for (const route of [...listRoutes(this.libc, this.table)]) removeRoute(this.libc, route);
      } catch {
        // This kernel has no policy routing for the family, so there is nothing to remove.
      }
    }
  }

  private hopFor(source: Ip, destination: Ip): NextHop | string {
    const now = performance.now();
    if (now >= this.hopsExpire || this.hops.size >= MAX_CACHED_HOPS) {
      this.hops.clear();
      this.hopsExpire = now + HOP_CACHE_LIFETIME;
    }
    const key = ipKey(source) + ipKey(destination);
    let hop = this.hops.get(key);
    if (hop === undefined) {
      hop = this.find(source, destination);
      this.hops.set(key, hop);
    }
    return hop;
  }

  /**
   * Asks the kernel for the next hop through the native interface, and then checks that it would route a
   * packet from this device there. Returns the next hop, or why there is none.
   */
  private find(source: Ip, destination: Ip): NextHop | string {
    const domain = domainOf(destination);
    try {
      if (domain === Domain.ipv6 && !forwardsIpv6())
        return 'IPv6 forwarding is off; run "sysctl -w net.ipv6.conf.all.forwarding=1", or set use-petr';
      const name = this.uplinkFor(destination);
      if (!name) return "this machine has no route to its destination";
      const uplink = this.libc.interfaceIndex(name);
      if (uplink === 0) return `this machine has no interface ${name}`;
      const hop = nextHopThrough(this.libc, uplink, destination);
      if (hop?.device !== uplink) return `its destination is no host beyond ${name}`;
      this.setDefaultHop(domain, hop);
      if (this.leadsTo(hop, source, destination)) return hop;
      this.setUp(domain, hop);
      if (this.leadsTo(hop, source, destination)) return hop;
      return `the kernel would not route it from ${this.name} to ${name}; check its source, and "ip rule"`;
    } catch (error) {
      return this.causeOf(error, destination);
    }
  }

  private leadsTo(hop: NextHop, source: Ip, destination: Ip): boolean {
    try {
      return sameHop(nextHopFrom(this.libc, this.index, source, destination), hop);
    } catch {
      return false;
    }
  }

  /**
   * Installs the device's settings, rules and route. This runs at first use, and again if a network manager
   * or a link that went down has removed any of them.
   */
  private setUp(domain: number, hop: NextHop): void {
    if (domain === Domain.ipv4) acceptAnySource(this.libc, this.index);
    for (const rule of this.rules(domain)) addRule(this.libc, rule);
    this.defaultHops.delete(domain);
    this.setDefaultHop(domain, hop);
  }

  private setDefaultHop(domain: number, hop: NextHop): void {
    if (sameHop(this.defaultHops.get(domain), hop)) return;
    const everything = ipEid(0, new Uint8Array(domain === Domain.ipv4 ? 4 : 16), 0);
    // This table has no route to the gateway, so tell the kernel that the gateway is on the link.
    const hops = [{ ...hop, onLink: hop.gateway.length > 0 }];
    addRoute(this.libc, { ...routeOfType(RouteType.unicast, this.table, everything, 0), hops }, true);
    this.defaultHops.set(domain, hop);
  }

  /**
   * The first rule looks up what arrives on the device in its table. The second rejects what has no route there,
   * which the main table would otherwise send back into the tunnel.
   */
  private rules(domain: number): Rule[] {
    const { name: inputDevice, table } = this;
    return [
      { domain, inputDevice, priority: PRIORITY, table },
      { domain, inputDevice, priority: PRIORITY + 1 },
    ];
  }

  private causeOf(error: unknown, destination: Ip): string {
    return `${this.uplinkFor(destination)}: ${errorCode(error) ?? errorMessage(error)}`;
  }
}
