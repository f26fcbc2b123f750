/** What the data plane needs from the machine. */

import type { Eid } from "../wire/eid.ts";
import type { Ip } from "../wire/ip.ts";
import type { Packet } from "../wire/ip-header.ts";
import type { Memory, Outbound } from "../wire/segment.ts";

/** The outer IP and UDP headers of encapsulated packets. */
export interface Outer {
  readonly from: Ip;
  readonly to: Ip;
  /** Chooses the source port. */
  readonly flow: number;
  readonly ttl: number;
  readonly tos: number;
  readonly mayFragment: boolean;
}

export type SendFailure =
  /** The packet is larger than the path MTU that the kernel has learned. */
  { readonly kind: "path-mtu" } | { readonly kind: "failed"; readonly cause: string };

/** What can change while a device stays open. */
export interface Routing {
  readonly mtu: number;
  readonly routes: readonly Eid[];
  /**
   * The site's EID-prefixes. If the router has an address in one, the device is given that address, so that
   * it is the source of the router's own packets through the tunnel.
   */
  readonly ownPrefixes: readonly Eid[];
  /** The prefixes that must have no route but the tunnel, even when the node does not run. */
  readonly strictPrefixes: readonly Eid[];
}

export interface DeviceOptions extends Routing {
  readonly device: string;
  /** The routing table; undefined for the main one. */
  readonly table: number | undefined;
  /** The table for the routes that tell a routing daemon of the mappings. */
  readonly exportTable: number | undefined;
}

/** Has the kernel route traffic that is not for the overlay as if the device were not there. */
export interface Bypass {
  /** Only these prefixes can hold EIDs, so all other destinations pass by. Undefined if that is not known. */
  limitTo(prefixes: readonly Eid[] | undefined): void;
  /** Packets to or from `prefix` pass by from now on. It must not overlap another of its kind. */
  add(kind: "destination" | "source", prefix: Eid): void;
  remove(kind: "destination" | "source", prefix: Eid): void;
}

/** Routes into the device that follow the mappings. The kernel removes them with the device. */
export interface MappedRoutes {
  /** Returns the cause if it fails. */
  set(prefix: Eid, present: boolean): string | undefined;
  /** `lost` is told of a route that someone else has removed. Without a prefix, any of them may be gone. */
  watch(lost: (prefix?: Eid) => void): void;
}

export interface TunnelDevice {
  /** In the export table, if there is one. */
  readonly exported?: MappedRoutes | undefined;
  /** In the table of the tunnel's own routes, for the hosts of a LAN that are at another site. */
  readonly hostRoutes?: MappedRoutes | undefined;
  /** Absent for a device that is a network of its own, with another instance or routing table. */
  readonly bypass?: Bypass | undefined;
  onPacket(receive: (packet: Outbound) => void): void;
  /** Hands a packet to the kernel. A TCP segment may be held until `flush`, to be joined with the next. */
  deliver(packet: Packet): void;
  flush(): void;
  /**
   * Forwards a packet without encapsulation, bypassing the routes into this device. Returns the cause if that
   * fails.
   */
  forwardNatively(packet: Outbound, destination: Ip): string | undefined;
}

export interface Tunnels {
  /** The open device of this name, which must be one that the configuration lists. */
  device(name: string): TunnelDevice;
  /**
   * Changes a device's routes and addresses, adding the new before removing the old. If that fails, it
   * restores the previous ones and throws.
   */
  reroute(name: string, routing: Routing): void;
  /** The buffer in which the caller builds datagrams for `send`. It holds twice the largest datagram. */
  readonly outbox: Memory;
  /**
   * Sends the first `end` bytes of `outbox` as at most 64 datagrams of `size` bytes. The last may be shorter.
   */
  send(outer: Outer, size: number, end: number): SendFailure | undefined;
  /** The path MTU as the kernel knows it, including what it has learned from ICMP. */
  pathMtu(from: Ip, to: Ip): number | undefined;
}
