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
  /** The kernel has learned of a narrower link on the path. */
  { readonly kind: "path-mtu" } | { readonly kind: "failed"; readonly cause: string };

/** What can change while a device stays open. */
export interface Routing {
  readonly routes: readonly Eid[];
  /** The router's own addresses in these become the source of what it sends through the device. */
  readonly ownPrefixes: readonly Eid[];
}

export interface DeviceOptions extends Routing {
  readonly device: string;
  readonly mtu: number;
  /** The routing table; undefined for the main one. */
  readonly table: number | undefined;
  /** Where packets leave that are not encapsulated; undefined for nowhere. */
  readonly nativeInterface: string | undefined;
}

export interface TunnelDevice {
  onPacket(receive: (packet: Outbound) => void): void;
  /** Hands a packet to the kernel. A TCP segment may be held until `flush`, to be joined with the next. */
  deliver(packet: Packet): void;
  flush(): void;
  /** Sends a packet past this device's routes. Returns why it could not. */
  forwardNatively(packet: Outbound, destination: Ip): string | undefined;
}

export interface Tunnels {
  /** One that was opened from the configuration. */
  device(name: string): TunnelDevice;
  /** Adds what is new, and then removes what is old. Where that fails it undoes its work, and throws. */
  reroute(name: string, routing: Routing): void;
  /** Lent for the datagrams that `send` sends. It has room for twice the largest datagram. */
  readonly outbox: Memory;
  /** Sends the first `end` bytes of `outbox`, as at most 64 datagrams of `size` bytes. The last may be shorter. */
  send(outer: Outer, size: number, end: number): SendFailure | undefined;
  /** What the kernel knows of the path, which includes what ICMP has told it. */
  pathMtu(from: Ip, to: Ip): number | undefined;
}
