import type { Outer, SendFailure, Tunnels } from "../../host/tunnels.ts";
import { MAX_DATAGRAM, Writer } from "../../wire/bytes.ts";
import { DATA_HEADER_SIZE, writeDataHeader } from "../../wire/data-header.ts";
import type { Outbound } from "../../wire/segment.ts";
import { writeSegment } from "../../wire/segment.ts";
import type { Cipher } from "./cipher.ts";

/** The most that `Tunnels.send` takes at once. */
const MAX_BATCH = 64;

/**
 * Makes the datagrams of one instance: for each segment of a packet, the LISP header and the sealed segment.
 */
export class Framer {
  /** What a datagram's payload has besides the inner packet. */
  readonly overhead: number;
  private readonly header = new Uint8Array(DATA_HEADER_SIZE);

  constructor(
    iid: number,
    private readonly cipher: Cipher,
    private readonly tunnels: Pick<Tunnels, "outbox" | "send">,
  ) {
    writeDataHeader(new Writer(this.header), { iid: iid || undefined });
    this.overhead = DATA_HEADER_SIZE + cipher.before + cipher.after;
  }

  /** The segments leave in as few batches as will hold them. */
  send(packet: Outbound, outer: Outer): SendFailure | undefined {
    const { cipher, tunnels } = this;
    const { outbox } = tunnels;
    const size = this.overhead + packet.largest;
    const batch = Math.max(Math.min(MAX_BATCH, Math.floor(MAX_DATAGRAM / size)), 1);
    for (let first = 0; first < packet.count; first += batch) {
      let end = 0;
      for (let index = first; index < Math.min(first + batch, packet.count); index++) {
        const start = end;
        outbox.bytes.set(this.header, start);
        end += this.overhead + writeSegment(packet, index, outbox, start + DATA_HEADER_SIZE + cipher.before);
        cipher.seal(outer, outbox.bytes, start, end);
      }
      const failure = tunnels.send(outer, size, end);
      if (failure) return failure;
    }
    return undefined;
  }
}
