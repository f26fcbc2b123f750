import { type Address, rleEntriesOf } from "../wire/address.ts";
import {
  Action,
  compareAddresses,
  type Locator,
  MAX_COUNT,
  type MappingRecord,
  ttlMilliseconds,
} from "../wire/record.ts";
import type { Entry } from "./mapping.ts";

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
 * The record with which a Map-Server answers for these registrations: their locators together, and
 * none of the bits that only an ETR may set (RFC 9301 §5.4). The order of arrival plays no part, so
 * Map-Servers with the same registrations give the same answer.
 */
export function proxyRecord(newest: Entry, active: readonly Entry[]): MappingRecord {
  const records = active.toSorted((a, b) => (a.owner < b.owner ? -1 : 1)).map((entry) => entry.record);
  const all = records.flatMap((record) => record.locators);
  const locators = distinct(newest.merge ? consolidate(all) : all).slice(0, MAX_COUNT);
  return {
    eid: newest.record.eid,
    ttl: shortestTtl(records),
    action: locators.length === 0 ? newest.record.action : Action.none,
    authoritative: false,
    version: newest.merge ? 0 : newest.record.version,
    locators: locators.map((locator) => ({ ...locator, local: false, probed: false })),
  };
}
