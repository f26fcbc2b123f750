/**
 * The way of a data packet from the network to a host:
 *
 *  1. Its LISP header is read.
 *  2. The cipher opens it.
 *  3. decapsulator.ts checks the inner packet, and hands it to the instance's device.
 *  4. At the end of the batch in which it arrived, the devices write out the TCP segments that they have
 *     joined.
 */

import type { Context } from "../../host/context.ts";
import type { Datagram } from "../../host/host.ts";
import { Reader } from "../../wire/bytes.ts";
import { readDataHeader } from "../../wire/data-header.ts";
import type { Cipher } from "./cipher.ts";
import type { Decapsulator } from "./decapsulator.ts";

export class Inbound {
  constructor(
    private readonly context: Pick<Context, "drops">,
    private readonly cipher: Cipher,
    /** Absent where the node has no tunnel, and listens on the data port only for its push group. */
    private readonly decapsulator: Decapsulator | undefined,
  ) {}

  /** Never throws. */
  receive(datagram: Datagram): void {
    const { drops } = this.context;
    try {
      const header = readDataHeader(new Reader(datagram.buffer, datagram.start, datagram.end));
      const inner = this.cipher.open(datagram, header);
      if ("reason" in inner) drops.count(inner.reason, datagram.from, inner.detail);
      else if (this.decapsulator) this.decapsulator.onPacket(inner, header.iid ?? 0, datagram);
      else drops.count("foreign-data", datagram.from, () => "a data packet, and this node has no tunnel");
    } catch (error) {
      drops.countError(error, datagram.from);
    }
  }

  endBatch(): void {
    this.decapsulator?.flush();
  }
}
