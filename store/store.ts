/**
 * The store holds the mappings of one mapping system, in a table for each origin: the node's own EIDs,
 * registrations, and the map-cache. A record passes through it in these steps:
 *
 *   1. A role, such as mapserver/map-server.ts, calls `put` with an `Entry` (mapping.ts).
 *   2. cells.ts stores all the entries for that prefix. trie.ts indexes them by prefix, and heap.ts by time
 *      of expiry.
 *   3. Unless the entry only refreshes an earlier one, the watchers are told of the change.
 *   4. Readers, such as resolver/lookup.ts, call `match` or `get`. merge.ts combines the entries of several
 *      xTRs into one record, and overlap.ts adds the more-specifics to an answer.
 *   5. The entry ends with `remove` or by expiry, and the watchers are told again.
 */

import type { Alarm, Clock } from "../host/host.ts";
import type { Eid } from "../wire/eid.ts";
import { sameRecord } from "../wire/record.ts";
import { Cells } from "./cells.ts";
import { Heap } from "./heap.ts";
import { type Change, type Entry, type Mapping, ORIGINS, type Origin } from "./mapping.ts";
import { answerGiven } from "./merge.ts";
import type { Owner } from "./owner.ts";
import { sameOwner } from "./owner.ts";
import { Trie } from "./trie.ts";

/** The most entries to expire before the event loop gets its turn again. */
const EXPIRY_SLICE = 1000;

/**
 * The index at which an entry goes among the others for its prefix. Entries are in order of arrival. With
 * SCSP stamps they are in order of registration instead, which is the same at every server.
 */
function placeOf({ stamp, owner }: Entry, others: readonly Entry[]): number {
  if (!stamp) return others.length;
  const isEarlier = (other: Entry): boolean =>
    !other.stamp ||
    other.stamp.time < stamp.time ||
    (other.stamp.time === stamp.time && other.owner.key < owner.key);
  return others.findLastIndex(isEarlier) + 1;
}

/** The mappings of one origin: by prefix, and by time of expiry. */
class Table {
  readonly cells = new Cells();
  readonly trie = new Trie(this.cells);
  readonly heap = new Heap(this.cells);
  entries = 0;
  readonly bySite = new Map<string, number>();

  count(site: string | undefined, change: number): void {
    if (site === undefined) return;
    const count = (this.bySite.get(site) ?? 0) + change;
    if (count > 0) this.bySite.set(site, count);
    else this.bySite.delete(site);
  }

  read(cell: number): Mapping | undefined {
    return cell === 0 ? undefined : this.cells.read(cell);
  }

  /** `former` is the prefix's cell, or 0. With no entries left the prefix goes. */
  replace(eid: Eid, former: number, entries: readonly Entry[]): void {
    if (entries.length > 0) {
      const cell = this.cells.make(eid, entries);
      this.trie.set(eid, cell);
      this.heap.add(cell);
    } else this.trie.delete(eid);
    if (former === 0) return;
    this.heap.remove(former);
    this.cells.release(former);
  }
}

/**
 * Each role reads only the origins that it may trust, so a Map-Resolver never answers from the map-cache. The
 * store has no limit on its size: callers enforce their own.
 */
export class MappingStore {
  private readonly tables: Record<Origin, Table> = {
    local: new Table(),
    registered: new Table(),
    cached: new Table(),
  };
  private readonly watchers: ((change: Change) => void)[] = [];
  private readonly alarm: Alarm;

  constructor(readonly clock: Clock) {
    this.alarm = clock.alarm(() => this.expire());
  }

  /** Adds an entry, or replaces the one with the same origin, EID and owner. */
  put(entry: Entry): void {
    const { origin, owner, record, merge, proxy } = entry;
    const table = this.tables[origin];
    const cell = table.trie.get(record.eid);
    const mapping = table.read(cell);
    const entries = mapping?.entries ?? [];
    const before = entries.find((held) => sameOwner(held.owner, owner));
    const unchanged = before?.merge === merge && before.proxy === proxy && sameRecord(before.record, record);
    this.alarm.by(entry.expires);
    if (before?.site !== entry.site) {
      table.count(before?.site, -1);
      table.count(entry.site, 1);
    }
    const others = entries.filter((held) => held !== before);
    const place = placeOf(entry, others);
    const keepsPlace =
      entries[place] === before ||
      (entry.stamp
        ? entries.every((held) => held.merge)
        : merge && mapping?.active.includes(before ?? entry));
    if (unchanged && keepsPlace && !before.stamp === !entry.stamp) {
      // The old record object is kept, since others may use it as the key of a WeakMap (xtr/data/routes.ts).
      table.cells.refresh(cell, entries.with(entries.indexOf(before), { ...entry, record: before.record }));
      table.heap.update(cell);
      return;
    }
    table.replace(record.eid, cell, others.toSpliced(place, 0, entry));
    if (!before) table.entries++;
    this.announce({
      origin,
      eid: record.eid,
      before,
      after: entry,
      expired: false,
      previous: answerGiven(mapping),
    });
  }

  /** Returns whether there was such an entry. */
  remove(origin: Origin, eid: Eid, owner: Owner): boolean {
    return this.release(origin, this.tables[origin].trie.get(eid), false, (entry) =>
      sameOwner(entry.owner, owner),
    );
  }

  get(origin: Origin, eid: Eid): Mapping | undefined {
    const table = this.tables[origin];
    return table.read(table.trie.get(eid));
  }

  /** The longest prefix that covers `eid`. */
  match(origin: Origin, eid: Eid): Mapping | undefined {
    const table = this.tables[origin];
    return table.read(table.trie.longest(eid));
  }

  /** Every mapping that covers `eid`, shortest first. */
  allCovering(origin: Origin, eid: Eid): Mapping[] {
    const { trie, cells } = this.tables[origin];
    return trie.allCovering(eid).map((cell) => cells.read(cell));
  }

  /** Whether any mapping lies strictly inside `eid`. */
  hasInside(origin: Origin, eid: Eid): boolean {
    return this.tables[origin].trie.hasInside(eid);
  }

  /** The mappings at and inside `eid`, in address order. The store must not change meanwhile. */
  *within(origin: Origin, eid: Eid): Generator<Mapping> {
    const { trie, cells } = this.tables[origin];
    for (const cell of trie.within(eid)) yield cells.read(cell);
  }

  /**
   * The length of the widest prefix around `eid` that holds no mappings but those that cover `eid` or lie in
   * it.
   */
  clearance(origin: Origin, eid: Eid): number {
    return this.tables[origin].trie.clearance(eid);
  }

  /** Every mapping, in address order. The store may change meanwhile. */
  list(origin: Origin): Iterable<Mapping> {
    const { trie, cells } = this.tables[origin];
    return trie.all((cell) => cells.read(cell));
  }

  /** The number of entries. */
  size(origin: Origin): number {
    return this.tables[origin].entries;
  }

  registrationsOf(site: string): number {
    return this.tables.registered.bySite.get(site) ?? 0;
  }

  nextToExpire(origin: Origin): Mapping | undefined {
    const table = this.tables[origin];
    return table.read(table.heap.first);
  }

  watch(watcher: (change: Change) => void): void {
    this.watchers.push(watcher);
  }

  private release(
    origin: Origin,
    cell: number,
    expired: boolean,
    chosen: (entry: Entry) => boolean,
  ): boolean {
    const table = this.tables[origin];
    const mapping = table.read(cell);
    const before = mapping?.entries.find(chosen);
    if (!mapping || !before) return false;
    table.replace(
      mapping.eid,
      cell,
      mapping.entries.filter((entry) => entry !== before),
    );
    table.entries--;
    table.count(before.site, -1);
    this.announce({
      origin,
      eid: mapping.eid,
      before,
      after: undefined,
      expired,
      previous: answerGiven(mapping),
    });
    return true;
  }

  private announce(change: Change): void {
    for (const watcher of this.watchers) watcher(change);
  }

  private expire(): void {
    const now = this.clock.now();
    for (const origin of ORIGINS) {
      const { heap, cells } = this.tables[origin];
      for (let n = 0; n < EXPIRY_SLICE && heap.size > 0 && cells.timeOf(heap.first) <= now; n++) {
        this.release(origin, heap.first, true, ({ expires }) => expires <= now);
      }
      if (heap.size > 0) this.alarm.by(cells.timeOf(heap.first));
    }
  }
}
