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
  /** What this node shows. */
  readonly chain: readonly Certificate[];
  readonly discovery: Discovery | undefined;
  /** Gives the stream, or why there is none; never within the call. */
  dial(from: Ip, to: Ip, done: (result: Stream | string) => void): void;
  onStream(accept: (stream: Stream) => void): void;
  /** A caller has failed the handshake. */
  onRefusal(report: (from: Ip, cause: string) => void): void;
}
