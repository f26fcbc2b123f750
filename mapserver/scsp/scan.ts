import { groupOf } from "./link.ts";
import { type Summary, sizeOf } from "./packet.ts";

/**
 * The most entries to look through for one CA message. This keeps the event loop from stalling if few entries
 * are shared with the neighbour.
 */
const BUDGET = 2048;

/** One pass over the cache, which sorts the summaries into a queue for each server group. */
export class Scan {
  private readonly queues = new Map<number, Summary[]>();
  private readonly iterator: Iterator<Summary>;
  private finished = false;

  constructor(
    summaries: Iterable<Summary>,
    groups: Iterable<number>,
    private readonly isShared: (key: string) => boolean,
  ) {
    this.iterator = summaries[Symbol.iterator]();
    for (const group of groups) this.queues.set(group, []);
  }

  /** A group's next summaries, up to `room` bytes, and whether more may follow. */
  take(group: number, room: number): { records: Summary[]; more: boolean } {
    const queue = this.queues.get(group) ?? [];
    const records: Summary[] = [];
    for (let left = room, budget = BUDGET; ; ) {
      while (queue.length === 0 && !this.finished && budget-- > 0) this.advance();
      const next = queue.at(-1);
      left -= next ? sizeOf(next) : 0;
      if (!next || left < 0) return { records, more: next !== undefined || !this.finished };
      records.push(next);
      queue.pop();
    }
  }

  private advance(): void {
    const { done, value } = this.iterator.next();
    this.finished = done === true;
    if (!done && this.isShared(value.key)) this.queues.get(groupOf(value.key))?.push(value);
  }
}
