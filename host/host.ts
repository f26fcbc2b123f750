/**
 * Everything that protocol code needs from the machine. The daemon hands it the real thing and the
 * tests hand it a simulation, so protocol code imports only types from this folder.
 */

import type { Writer } from "../wire/bytes.ts";
import type { Endpoint, Ip } from "../wire/ip.ts";
import type { Inspector } from "./inspector.ts";
import type { Machine } from "./machine.ts";
import type { Neighbours } from "./neighbours.ts";
import type { NerdCopies } from "./nerd-copies.ts";
import type { Streams } from "./streams.ts";
import type { Tunnels } from "./tunnels.ts";

/** One reusable timer. */
export interface Alarm {
  /** Makes it fire no later than `time`. If it is already set for an earlier time, that time is kept. */
  by(time: number): void;
  cancel(): void;
}

export interface Clock {
  /** Milliseconds on the monotonic clock, which setting the system's time does not change. */
  now(): number;
  /** Milliseconds since 1970. */
  wall(): number;
  alarm(ring: () => void): Alarm;
}

export interface Random {
  u32(): number;
}

/** A received datagram. `buffer` is reused once the receiving function returns. */
export interface Datagram {
  readonly buffer: Uint8Array;
  readonly start: number;
  readonly end: number;
  readonly from: Endpoint;
  readonly to: Endpoint;
  /** Of the outer IP header, where the transport knows them. */
  readonly ttl?: number | undefined;
  readonly tos?: number | undefined;
}

/** The interface and the TTL with which datagrams are sent to a multicast group. */
export interface Underlay {
  readonly device: string;
  readonly ttl: number;
}

export interface Transport {
  readonly name: string;
  /**
   * Joins a multicast group on the control port, and returns a function that leaves it. A failure to join is
   * reported through `onSendError`.
   */
  join(group: Ip, underlay: Underlay): () => void;
  /** Returns an empty writer for the next datagram. It is valid until `send` or the next `begin`. */
  begin(): Writer;
  /** Sends what was written since `begin`, from one of the bound endpoints. */
  send(from: Endpoint, to: Endpoint): void;
  onDatagram(receive: (datagram: Datagram) => void): void;
  /** For a transport that receives in batches: `flush` is called after the last datagram of each. */
  onBatchEnd?(flush: () => void): void;
  onSendError(report: (to: Endpoint, cause: string) => void): void;
}

/** A transport on real sockets. */
export interface BoundTransport extends Transport {
  bind(endpoint: Endpoint): Promise<Endpoint>;
  /** Closes every socket on this address. */
  unbind(ip: Ip): Promise<void>;
  close(): Promise<void>;
}

/** Sends DNS queries, each from its own source port. */
export interface DnsTransport {
  /**
   * Sends a query, and returns a function that closes its socket. Until then, `receive` is called with each
   * message from `server`, or with undefined on a failure.
   */
  open(server: Endpoint, tcp: boolean, query: Uint8Array, receive: (answer?: Uint8Array) => void): () => void;
  systemServers(): readonly Endpoint[];
}

/** Small named documents that survive a crash at any moment. */
export interface Disk {
  /** Undefined if there is no such document. Throws if it is damaged or fails `isValid`. */
  read<T>(name: string, isValid: (data: unknown) => data is T): T | undefined;
  /** Durable when it returns; throws otherwise. */
  writeNow(name: string, data: unknown): void;
  /**
   * Writes what `snapshot` returns, soon, and calls `done` once a snapshot taken after this call is
   * durable or has failed. Calls that come while a write is under way share the next one.
   */
  write(name: string, snapshot: () => unknown, done?: () => void): void;
}

export type LogFields = Readonly<Record<string, string | number | boolean | undefined>>;

export interface Log {
  info(fields: LogFields, message: string): void;
  warn(fields: LogFields, message: string): void;
  error(fields: LogFields, message: string): void;
}

export interface Host {
  /** The release of this program. */
  readonly version: string;
  readonly clock: Clock;
  readonly random: Random;
  readonly transport: Transport;
  readonly dnsTransport: DnsTransport;
  readonly disk: Disk;
  readonly log: Log;
  readonly machine: Machine;
  /** Absent where nothing is forwarded. */
  readonly tunnels?: Tunnels | undefined;
  /** Absent where hosts cannot be discovered. */
  readonly neighbours?: Neighbours | undefined;
  /** Absent where the kernel cannot be asked. */
  readonly inspector?: Inspector | undefined;
  /** Absent without DNCP. */
  readonly streams?: Streams | undefined;
  /** Absent without a nerd block. */
  readonly nerd?: NerdCopies | undefined;
  /** Says what is wrong with the wall clock, where that is known. */
  readonly knownTime?: { readonly problem: string | undefined } | undefined;
}

/** What the roles send through. It wraps the transport, and chooses the source address for them. */
export interface Network {
  /** The RLOCs that this node has now, most preferred first. The array is replaced when they change. */
  readonly rlocs: readonly Ip[];
  /**
   * Whether `ip` is a unicast address in a family that this node has an RLOC in. An RLOC of its own that is
   * out of use cannot be reached.
   */
  canReach(ip: Ip): boolean;
  /** The RLOCs from which `ip` may be reached, most preferred first. */
  sourcesFor(ip: Ip): readonly Ip[];
  /** The largest UDP payload to send to `ip`. */
  room(ip: Ip): number;
  begin(): Writer;
  /** Sends from the port that suits `to`, and from the RLOC `via` where that is possible. */
  send(to: Endpoint, via?: Ip): void;
}
