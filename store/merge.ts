import { type Address, rleEntriesOf } from "../wire/address.ts";
import type { Eid } from "../wire/eid.ts";
import {
  Action,
  compareAddresses,
  type Locator,
  MAX_COUNT,
  type MappingRecord,
  ttlMilliseconds,
} from "../wire/record.ts";
import type { Entry, Mapping, Origin } from "./mapping.ts";

/** As many IPv6 receivers as fit one datagram with room to spare. */
const MAX_RECEIVERS = 2048;

/** Sorted by address, keeping the first of each. */
function distinct<T extends { readonly address: Address }>(items: readonly T[]): T[] {
  const sorted = items.toSorted((a, b) => compareAddresses(a.address, b.address));
  return sorted.filter((item, index) => {
    const previous = sorted[index - 1];
    return !previous || compareAddresses(previous.address, item.address) !== 0;
  });
}

/** RFC 8378 §5.1.3: all replication lists become one, with no address twice. */
function consolidate(locators: readonly Locator[]): readonly Locator[] {
  const isList = (locator: Locator): boolean => rleEntriesOf(locator.address).length > 0;
  const list = locators.find(isList);
  if (!list) return locators;
  const entries = distinct(locators.flatMap((locator) => rleEntriesOf(locator.address))).slice(
    0,
    MAX_RECEIVERS,
  );
  return [...locators.filter((locator) => !isList(locator)), { ...list, address: { kind: "rle", entries } }];
}

export function shortestTtl(records: readonly MappingRecord[]): number {
  const duration = (ttl: number): number => ttlMilliseconds(ttl) ?? Number.POSITIVE_INFINITY;
  return records.reduce((least, { ttl }) => (duration(ttl) < duration(least) ? ttl : least), 0xffffffff);
}

/**
 * A registration as a Map-Server holds it: sorted, with none of the bits that only an ETR may set (RFC 9301
 * §5.4).
 */
export function asRegistered(record: MappingRecord): MappingRecord {
  const { eid, ttl, action, locators } = record;
  const sorted = locators.length > 1 ? distinct(locators) : locators;
  return {
    eid,
    ttl,
    action: locators.length === 0 ? action : Action.none,
    authoritative: false,
    version: record.version,
    locators: sorted.map(({ address, priority, weight, multicastPriority, multicastWeight, reachable }) => ({
      address,
      priority,
      weight,
      multicastPriority,
      multicastWeight,
      local: false,
      probed: false,
      reachable,
    })),
  };
}

/** The order of arrival plays no part, so Map-Servers with the same registrations give the same answer. */
function mergeRecords(newest: MappingRecord, entries: readonly Entry[]): MappingRecord {
  const records = entries
    .toSorted((a, b) => (a.owner.key < b.owner.key ? -1 : 1))
    .map((entry) => entry.record);
  const locators = distinct(consolidate(records.flatMap((record) => record.locators))).slice(0, MAX_COUNT);
  return asRegistered({ ...newest, version: 0, ttl: shortestTtl(records), locators });
}

/** The record of a group, with the receivers of `wider` groups too, each once. */
export function withReceivers(record: MappingRecord, wider: readonly MappingRecord[]): MappingRecord {
  const lists = wider.flatMap(({ locators }) =>
    locators.filter(({ address }) => rleEntriesOf(address).length > 0),
  );
  if (lists.length === 0) return record;
  const locators = consolidate([...record.locators, ...lists]);
  return asRegistered({ ...record, version: 0, ttl: shortestTtl([record, ...wider]), locators });
}

/** A mapping of any number of entries. Their record is made when it is first asked for. */
export class MergedMapping implements Mapping {
  readonly eid: Eid;
  readonly origin: Origin;
  made: MappingRecord | undefined;
  private readonly newest: Entry;

  /** @param entries oldest first; a refresh replaces them with others that say the same */
  constructor(public entries: readonly Entry[]) {
    const newest = entries.at(-1);
    if (!newest) throw new Error("a mapping needs an entry");
    this.newest = newest;
    this.eid = newest.record.eid;
    this.origin = newest.origin;
  }

  get active(): readonly Entry[] {
    return this.newest.merge ? this.entries.filter((entry) => entry.merge) : this.entries.slice(-1);
  }

  get record(): MappingRecord {
    const { record, merge } = this.newest;
    this.made ??= merge && this.origin === "registered" ? mergeRecords(record, this.active) : record;
    return this.made;
  }

  /** With no locator there is no ETR to forward to. */
  get proxy(): boolean {
    return this.newest.proxy || this.active.some((entry) => entry.proxy) || this.record.locators.length === 0;
  }
}

/**
 * The record of a mapping's proxy reply. Undefined for a merged mapping whose record nobody has asked for
 * yet, which saves merging it only to report a change.
 */
export function answerGiven(mapping: Mapping | undefined): MappingRecord | undefined {
  const record = mapping instanceof MergedMapping ? mapping.made : mapping?.record;
  return record && mapping?.proxy ? record : undefined;
}
