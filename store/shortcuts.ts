import { byteAt } from "../wire/bytes.ts";
import type { Eid } from "../wire/eid.ts";

/**
 * The number of slots to use from each number of prefixes on. A smaller trie needs none, since it stays in
 * the processor's cache.
 */
const SIZES: ReadonlyMap<number, number> = new Map([
  [1 << 13, 1 << 19],
  [1 << 17, 1 << 22],
]);
/** A prefix length is worth a try where this share of a family's prefixes has it. */
const COMMON = 1 / 32;
const RECOUNT_AFTER = 1024;
/**
 * A node's offset is a multiple of 4 below 2^28. The other bits of its word hold a tag: more bits of the
 * hash.
 */
const TAG = 0xf0000003 | 0;

function hash({ iid, family, bytes }: Eid, length: number): number {
  let value = Math.imul(iid * 8 + family, 0x9e3779b1) ^ length;
  for (let i = 0; i < length >> 3; i++)
    value = Math.imul(value ^ byteAt(bytes, i), 0x01000193) + (value >>> 17);
  value ^= byteAt(bytes, length >> 3) & (0xff00 >> (length & 7));
  value = Math.imul(value ^ (value >>> 16), 0x45d9f3b);
  return Math.imul(value ^ (value >>> 16), 0x45d9f3b);
}

/**
 * A hash table from a prefix to its node in the trie, which saves a search in a large trie most of its
 * processor cache misses. What it gives is only a guess, which may be missing, stale or another prefix's. The
 * trie checks each guess, so nothing ever has to be removed.
 */
export class Shortcuts {
  /**
   * The item that the last guessed node should have. Knowing it lets the processor fetch node and item in
   * parallel.
   */
  item = 0;
  /** Pairs of a tagged node and its item. */
  private slots = new Int32Array(0);
  private prefixes = 0;
  private changes = 0;
  /** For each family, how many prefixes have each length. */
  private readonly counts: Map<number, number>[] = [];
  private common: number[][] = [];

  constructor(private readonly sizes = SIZES) {}

  /** Notes a prefix that has come or gone. */
  count({ family, length }: Eid, change: 1 | -1): void {
    const counts = this.counts[family] ?? new Map<number, number>();
    this.counts[family] = counts.set(length, (counts.get(length) ?? 0) + change);
    this.prefixes += change;
    const size = (this.sizes.get(this.prefixes) ?? 0) * 2;
    const grows = size > this.slots.length;
    // The old slots are not copied, which would stall the event loop. Searches and refreshes fill the new
    // ones.
    if (grows) this.slots = new Int32Array(size);
    if (grows || (this.slots.length > 0 && ++this.changes % RECOUNT_AFTER === 0))
      this.common = this.counts.map(commonLengths);
  }

  /** The prefix lengths to guess at for an address, most common first. */
  lengthsFor({ family }: Eid): readonly number[] | undefined {
    return this.common[family];
  }

  /** The node of the first `length` bits of `eid`, or 0. */
  guess(eid: Eid, length: number): number {
    if (this.slots.length === 0) return 0;
    const key = hash(eid, length);
    const slot = (key >>> 4) & (this.slots.length - 2);
    const tagged = this.slots[slot] ?? 0;
    this.item = this.slots[slot + 1] ?? 0;
    return (tagged ^ key) & TAG ? 0 : tagged & ~TAG;
  }

  remember(eid: Eid, length: number, node: number, item: number): void {
    if (this.slots.length === 0 || node & TAG) return;
    const key = hash(eid, length);
    const slot = (key >>> 4) & (this.slots.length - 2);
    this.slots[slot] = node | (key & TAG);
    this.slots[slot + 1] = item;
  }
}

function commonLengths(counts: ReadonlyMap<number, number>): number[] {
  const total = [...counts.values()].reduce((sum, count) => sum + count, 0);
  return [...counts]
    .filter(([, count]) => count > total * COMMON)
    .sort(([, a], [, b]) => b - a)
    .map(([length]) => length);
}
