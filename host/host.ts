/**
 * Everything that protocol code needs from the machine. The daemon hands it the real thing and the
 * tests hand it a simulation, so protocol code imports only types from this folder.
 */

import type { Writer } from "../wire/bytes.ts";
import type { Endpoint, Ip } from "../wire/ip.ts";
import type { NerdCopies } from "./nerd-copies.ts";
import type { Streams } from "./streams.ts";
import type { Tunnels } from "./tunnels.ts";

/** One reusable timer. */
export interface Alarm {
  /** Makes it ring no later than `time`. An earlier setting stands. */
  by(time: number): void;
  cancel(): void;
}

export interface Clock {
  /** Milliseconds on a clock that never steps. */
  now(): number;
  /** Milliseconds since 1970. */
  wall(): number;
  alarm(ring: () => void): Alarm;
}

export interface Random {
  u32(): number;
}

/** A received datagram. `buffer` is lent for the length of the call. */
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

/** Where and how far a group's datagrams go. */
export interface Underlay {
  readonly device: string;
  readonly ttl: number;
}

export interface Transport {
  readonly name: string;
  /** Receives what is sent to the group's control port, until the result is called. Failure is a send error. */
  join(group: Ip, underlay: Underlay): () => void;
  /** Lends an empty buffer for the next datagram, until `send` or the next `begin`. */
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
  close(): Promise<void>;
}

/** Questions to DNS servers, each from a port of its own. */
export interface DnsTransport {
  /** Passes on each message that `server` returns, and a failure as undefined, until the result is called. */
  open(server: Endpoint, tcp: boolean, query: Uint8Array, receive: (answer?: Uint8Array) => void): () => void;
  systemServers(): readonly Endpoint[];
}

/** Small named documents that survive a crash at any moment. */
export interface Disk {
  /** Throws where the document is damaged, which includes failing `isValid`. */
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
  /** Absent where nothing is forwarded. */
  readonly tunnels?: Tunnels | undefined;
  /** Absent without DNCP. */
  readonly streams?: Streams | undefined;
  /** Absent without a nerd block. */
  readonly nerd?: NerdCopies | undefined;
  /** Says what is wrong with the wall clock, where that is known. */
  readonly knownTime?: { readonly problem: string | undefined } | undefined;
}

/** How the roles send: the transport, with the choice of source address made for them. */
export interface Network {
  /** This node's RLOCs, most preferred first. */
  readonly rlocs: readonly Ip[];
  /** Whether `ip` is a unicast address in a family that this node has an RLOC in. */
  canReach(ip: Ip): boolean;
  /** The RLOCs from which `ip` may be reached, most preferred first. */
  sourcesFor(ip: Ip): readonly Ip[];
  /** The largest UDP payload to send to `ip`. */
  room(ip: Ip): number;
  begin(): Writer;
  /** Sends from the port that suits `to`, and from the RLOC `via` where that is possible. */
  send(to: Endpoint, via?: Ip): void;
}
