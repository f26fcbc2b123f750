/** What the data plane needs from the machine. */
import type { Eid } from "../wire/eid.ts";
import type { Ip } from "../wire/ip.ts";
import type { Packet } from "../wire/ip-header.ts";

/** A packet from a device. With TCP offload it stands for several, and is split when it is sent. */
export interface Outbound extends Packet {
  /** The payload of each TCP segment, or 0 for an ordinary packet. */
  readonly segmentSize: number;
  /** Where the TCP header starts, from `start`. */
  readonly transportOffset: number;
  /** How many packets it will be, and the size of the largest. */
  readonly count: number;
  readonly largest: number;
}

/** How to encapsulate a packet. */
export interface Outer {
  readonly from: Ip;
  readonly to: Ip;
  readonly lispHeader: Uint8Array;
  /** Chooses the source port. */
  readonly flow: number;
  readonly ttl: number;
  readonly tos: number;
  readonly mayFragment: boolean;
}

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
  /** Hands a packet to the kernel. */
  deliver(packet: Packet): void;
  /** Sends a packet past this device's routes. Returns why it could not. */
  forwardNatively(packet: Outbound, destination: Ip): string | undefined;
}

export interface Tunnels {
  /** One that was opened from the configuration. */
  device(name: string): TunnelDevice;
  /** Adds what is new, and then removes what is old. Where that fails it undoes its work, and throws. */
  reroute(name: string, routing: Routing): void;
  /** Returns why it could not be sent. */
  encapsulate(packet: Outbound, outer: Outer): string | undefined;
  /** What the kernel knows of the path, which includes what ICMP has told it. */
  pathMtu(from: Ip, to: Ip): number | undefined;
}
