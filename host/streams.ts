/** What DNCP needs from the machine: authenticated streams, and perhaps a multicast link. */
import type { Ip } from "../wire/ip.ts";

export interface Certificate {
  /** The SHA-256 hash of its DER form, in hex. */
  readonly fingerprint: string;
  /** Its common name. */
  readonly name: string;
}

export interface Stream {
  readonly address: Ip;
  /** This node's end. */
  readonly local: Ip;
  /** The peer's own certificate first, and each signed by the next. None with a pre-shared key. */
  readonly chain: readonly Certificate[];
  send(bytes: Uint8Array): void;
  close(): void;
  onData(receive: (bytes: Uint8Array) => void): void;
  onClose(closed: () => void): void;
}

export interface Discovery {
  send(bytes: Uint8Array): void;
  onDatagram(receive: (bytes: Uint8Array, from: Ip) => void): void;
}

export interface Streams {
  readonly port: number;
  /** The certificates that this node presents to its peers. */
  readonly chain: readonly Certificate[];
  readonly discovery: Discovery | undefined;
  /** Connects to `to`. `done` gets the stream or the cause of failure, always after `dial` has returned. */
  dial(from: Ip, to: Ip, done: (result: Stream | string) => void): void;
  onStream(accept: (stream: Stream) => void): void;
  /** `report` is called when an incoming connection fails the handshake. */
  onRefusal(report: (from: Ip, cause: string) => void): void;
}
