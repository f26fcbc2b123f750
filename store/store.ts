import type { Alarm, Clock } from "../host/host.ts";
import type { Eid } from "../wire/eid.ts";
import { type MappingRecord, sameRecord } from "../wire/record.ts";
import { type Expiring, ExpiryQueue } from "./expiry-queue.ts";
import { type Change, type Entry, type Mapping, ORIGINS, type Origin } from "./mapping.ts";
import { proxyRecord } from "./merge.ts";
import { PrefixTable } from "./prefix-table.ts";

/** Entries that expire before the event loop gets its turn again. */
const EXPIRY_SLICE = 2000;

type Held = { -readonly [Field in keyof Entry]: Entry[Field] } & Expiring;

class Slot implements Mapping {
  readonly eid: Eid;
  readonly origin: Origin;
  entries: Held[];
  private view: { readonly record: MappingRecord; readonly proxy: boolean } | undefined;

  constructor(private newest: Held) {
    this.eid = newest.record.eid;
    this.origin = newest.origin;
    this.entries = [newest];
  }

  get active(): readonly Entry[] {
    return this.newest.merge ? this.entries.filter((entry) => entry.merge) : [this.newest];
  }

  get record(): MappingRecord {
    return this.combined().record;
  }

  get proxy(): boolean {
    return this.combined().proxy;
  }

  get given(): MappingRecord | undefined {
    return this.view?.proxy ? this.view.record : undefined;
  }

  isActive(entry: Held): boolean {
    return entry === this.newest || (entry.merge && this.newest.merge);
  }

  /** Returns whether any entry is left. */
  replace(before: Held | undefined, after: Held | undefined): boolean {
    this.entries = this.entries.filter((entry) => entry !== before);
    if (after) this.entries.push(after);
    this.newest = this.entries.at(-1) ?? this.newest;
    this.view = undefined;
    return this.entries.length > 0;
  }

  private combined(): { readonly record: MappingRecord; readonly proxy: boolean } {
    if (!this.view) {
      const { active, newest } = this;
      const record = this.origin === "registered" ? proxyRecord(newest, active) : newest.record;
      // With no locator there is no ETR to forward to.
      this.view = { record, proxy: active.some((entry) => entry.proxy) || record.locators.length === 0 };
    }
    return this.view;
  }
}

/**
 * The mappings of one mapping system, by origin. Each role reads the origins that it may trust, so
 * a Map-Resolver never answers from the map-cache. Callers keep to their own limits on size.
 */
export class MappingStore {
  private readonly tables: Record<Origin, PrefixTable<Slot>> = {
    local: new PrefixTable(),
    registered: new PrefixTable(),
    cached: new PrefixTable(),
  };
  private readonly queues: Record<Origin, ExpiryQueue<Held>> = {
    local: new ExpiryQueue(),
    registered: new ExpiryQueue(),
    cached: new ExpiryQueue(),
  };
  private readonly watchers: ((change: Change) => void)[] = [];
  private readonly alarm: Alarm;

  constructor(private readonly clock: Clock) {
    this.alarm = clock.alarm(() => this.expire());
  }

  /** Adds an entry, or replaces the one with the same origin, EID and owner. */
  put(entry: Entry): void {
    const { origin, owner, record, merge, proxy, source, direct, since, expires } = entry;
    const slot = this.tables[origin].get(record.eid);
    const before = slot?.entries.find((held) => held.owner === owner);
    this.alarm.by(expires);
    const unchanged = before?.merge === merge && before.proxy === proxy && sameRecord(before.record, record);
    if (before && unchanged && slot?.isActive(before)) {
      before.expires = expires;
      before.source = source;
      before.direct = direct;
      before.since = since;
      this.queues[origin].update(before);
      return;
    }
    const after: Held = { origin, owner, record, merge, proxy, source, direct, since, expires, slot: 0 };
    const previous = slot?.given;
    if (before) this.queues[origin].remove(before);
    this.queues[origin].add(after);
    if (slot) slot.replace(before, after);
    else this.tables[origin].set(record.eid, new Slot(after));
    this.announce({ origin, eid: record.eid, before, after, expired: false, previous });
  }

  /** Returns whether there was such an entry. */
  remove(origin: Origin, eid: Eid, owner: string): boolean {
    const held = this.tables[origin].get(eid)?.entries.find((entry) => entry.owner === owner);
    if (held) this.release(held, false);
    return held !== undefined;
  }

  get(origin: Origin, eid: Eid): Mapping | undefined {
    return this.tables[origin].get(eid);
  }

  /** The longest prefix that covers `eid`. */
  match(origin: Origin, eid: Eid): Mapping | undefined {
    return this.tables[origin].longest(eid);
  }

  /** Every mapping that covers `eid`, shortest first. */
  allCovering(origin: Origin, eid: Eid): Iterable<Mapping> {
    return this.tables[origin].allCovering(eid);
  }

  /** Whether any mapping lies strictly inside `eid`. */
  hasInside(origin: Origin, eid: Eid): boolean {
    return this.tables[origin].hasInside(eid);
  }

  /** The mappings at and inside `eid`, in address order. */
  within(origin: Origin, eid: Eid): Iterable<Mapping> {
    return this.tables[origin].within(eid);
  }

  /** The length of the widest prefix around `eid` that holds no mapping beside it. */
  clearance(origin: Origin, eid: Eid): number {
    return this.tables[origin].clearance(eid);
  }

  /** Every mapping, in address order. The store may change meanwhile. */
  list(origin: Origin): Iterable<Mapping> {
    return this.tables[origin].values();
  }

  /** The number of entries. */
  size(origin: Origin): number {
    return this.queues[origin].size;
  }

  nextToExpire(origin: Origin): Entry | undefined {
    return this.queues[origin].first;
  }

  watch(watcher: (change: Change) => void): void {
    this.watchers.push(watcher);
  }

  private release(held: Held, expired: boolean): void {
    const { origin, record } = held;
    this.queues[origin].remove(held);
    const slot = this.tables[origin].get(record.eid);
    const previous = slot?.given;
    if (!slot?.replace(held, undefined)) this.tables[origin].delete(record.eid);
    this.announce({ origin, eid: record.eid, before: held, after: undefined, expired, previous });
  }

  private announce(change: Change): void {
    for (const watcher of this.watchers) watcher(change);
  }

  private expire(): void {
    const now = this.clock.now();
    for (const origin of ORIGINS) {
      const queue = this.queues[origin];
      for (let n = 0; n < EXPIRY_SLICE && queue.first && queue.first.expires <= now; n++) {
        this.release(queue.first, true);
      }
      if (queue.first) this.alarm.by(queue.first.expires);
    }
  }
}
