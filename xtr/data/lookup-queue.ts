import { PrefixTable } from "../../store/prefix-table.ts";
import type { Eid } from "../../wire/eid.ts";
import type { Outbound } from "../../wire/segment.ts";

const MAX_PACKETS_PER_EID = 128;
const MAX_BYTES = 8 << 20;
/** What a held packet costs beside its bytes. */
const OVERHEAD = 256;

/**
 * Packets that wait for the lookup of their destination. It has no timer: the encapsulator releases them when
 * the ITR's lookup ends, with an answer or without.
 */
export class LookupQueue {
  private readonly queues = new PrefixTable<Outbound[]>();
  private bytes = 0;

  /** Keeps a copy. Returns how many now wait for `eid`, or 0 where there is no room. */
  hold(eid: Eid, packet: Outbound): number {
    const { buffer, start, end } = packet;
    const queue = this.queues.get(eid) ?? [];
    if (queue.length >= MAX_PACKETS_PER_EID || this.bytes + end - start + OVERHEAD > MAX_BYTES) return 0;
    this.queues.set(eid, queue);
    this.bytes += end - start + OVERHEAD;
    return queue.push({
      ...packet,
      buffer: new Uint8Array(buffer.subarray(start, end)),
      start: 0,
      end: end - start,
    });
  }

  /** In order of arrival. */
  release(eid: Eid): Outbound[] {
    const queue = this.queues.get(eid) ?? [];
    this.queues.delete(eid);
    for (const { end } of queue) this.bytes -= end + OVERHEAD;
    return queue;
  }
}
