import type { Alarm } from "../../host/host.ts";
import { type Link, RETRANSMIT, SERVER_GROUPS } from "./link.ts";
import { isAsNew, type Summary, sizeOf, TypeCode } from "./packet.ts";

const MIN_CAPACITY = 1024;

/** The CSA Request List, and the CSUS messages that work through it, one at a time (RFC 2334 §2.2.3). */
export class RequestList {
  private readonly waiting = new Map<string, Summary>();
  /** The iterator over `waiting` is kept, since a new one would step over every deleted entry again. */
  private cursor: Iterator<Summary> | undefined;
  private readonly outstanding = new Map<string, Summary>();
  private readonly alarm: Alarm;
  private open = false;

  /** @param onEmpty called when nothing is left to ask for */
  constructor(
    private readonly link: Link,
    private readonly onEmpty: () => void,
  ) {
    this.alarm = link.clock.alarm(() => this.solicit());
  }

  get size(): number {
    return this.waiting.size + this.outstanding.size;
  }

  get(key: string): Summary | undefined {
    return this.waiting.get(key) ?? this.outstanding.get(key);
  }

  /** Lists the summary unless the cache is as up to date. */
  add(summary: Summary): void {
    const { cache } = this.link;
    if (!this.isWanted(summary)) return;
    // The list holds up to twice this group's share of the cache. New entries beyond that would be refused on
    // arrival anyway.
    const isFull = this.size >= Math.max((2 * cache.capacity) / SERVER_GROUPS, MIN_CAPACITY);
    if (isFull && !this.get(summary.key) && !cache.find(summary.key)) return;
    this.waiting.set(summary.key, summary);
    if (this.open && this.outstanding.size === 0) this.alarm.by(0);
  }

  /** Takes an entry off the list, because the wanted version or a later one has come. */
  satisfy(summary: Summary): void {
    const removeFrom = (list: Map<string, Summary>): boolean => {
      const wanted = list.get(summary.key);
      return wanted !== undefined && isAsNew(summary, wanted) && list.delete(summary.key);
    };
    removeFrom(this.waiting);
    if (removeFrom(this.outstanding) && this.open && this.outstanding.size === 0) this.alarm.by(0);
  }

  start(): void {
    this.open = true;
    this.solicit();
  }

  stop(): void {
    this.open = false;
    this.alarm.cancel();
  }

  private isWanted(summary: Summary): boolean {
    const held = this.link.cache.find(summary.key);
    return !held || !isAsNew(held, summary);
  }

  private solicit(): void {
    const { link, outstanding, waiting } = this;
    let left = [...outstanding.values()].reduce((room, summary) => room - sizeOf(summary), link.room);
    while (waiting.size > 0) {
      this.cursor ??= waiting.values();
      const { done, value } = this.cursor.next();
      if (done) this.cursor = undefined;
      else {
        waiting.delete(value.key);
        // Another neighbour may have brought it meanwhile.
        if (!this.isWanted(value)) continue;
        left -= sizeOf(value);
        (left < 0 ? waiting : outstanding).set(value.key, value);
        if (left < 0) break;
      }
    }
    this.alarm.cancel();
    if (outstanding.size === 0) this.onEmpty();
    else {
      this.alarm.by(link.clock.now() + RETRANSMIT);
      const records = [...outstanding.values()].map(({ key, originator, sequence }) => ({
        key,
        originator,
        sequence,
      }));
      link.send({ type: TypeCode.csus, records });
    }
  }
}
