/**
 * Builds answers that are correct for every address that they cover, even where prefixes overlap (RFC 9301
 * §5.5).
 */
import { type Eid, isRange, withLength } from "../wire/eid.ts";
import { MAX_COUNT, type MappingRecord, recordSize } from "../wire/record.ts";
import type { Mapping } from "./mapping.ts";
import { shortestTtl } from "./merge.ts";
import type { MappingStore } from "./store.ts";

/** The prefix of `length` bits around `eid`. A name or a group is not widened. */
export function around(eid: Eid, length: number): Eid {
  return isRange(eid) ? withLength(eid, Math.min(length, eid.length)) : eid;
}

type RecordOf = (mapping: Mapping) => MappingRecord;

const asStored: RecordOf = ({ record }) => record;

function moreSpecifics(
  store: MappingStore,
  best: Mapping,
  top: Eid,
  room: number,
  recordOf: RecordOf,
): MappingRecord[] | undefined {
  const records: MappingRecord[] = [];
  let left = room;
  for (const mapping of store.within(best.origin, top)) {
    if (mapping.eid.length === best.eid.length) continue;
    // RFC 9301 §8.2: a registration without the proxy bit need not list all its locators.
    if (mapping.origin === "registered" && !mapping.proxy) return undefined;
    const record = recordOf(mapping);
    left -= recordSize(record);
    if (left < 0 || records.push(record) >= MAX_COUNT) return undefined;
  }
  return records;
}

/**
 * The records that answer a request for `eid` whose best match is `best`: that match and its more-specifics.
 * If those do not fit in `room` bytes, the answer is the widest prefix around `eid` that has no
 * more-specifics. No prefix is shorter than `floor` bits. Undefined if `eid` itself has too many
 * more-specifics.
 */
export function answerFrom(
  store: MappingStore,
  best: Mapping,
  eid: Eid,
  floor: number,
  room: number,
  recordOf = asStored,
): MappingRecord[] | undefined {
  const whole = recordOf(best);
  const record = best.eid.length >= floor ? whole : { ...whole, eid: around(eid, floor) };
  const oneAddress = isRange(eid) && record.eid.length === eid.bytes.length * 8;
  if (oneAddress || !store.hasInside(best.origin, record.eid)) return [record];
  const inside = moreSpecifics(store, best, record.eid, room - recordSize(record), recordOf);
  if (inside) {
    // All get the same TTL. Otherwise the covering prefix could outlive a more-specific and attract its
    // traffic.
    const ttl = shortestTtl([record, ...inside]);
    return [record, ...inside].map((each) => ({ ...each, ttl }));
  }
  if (store.hasInside(best.origin, eid)) return undefined;
  return [{ ...record, eid: around(eid, Math.max(record.eid.length, store.clearance(best.origin, eid))) }];
}

/**
 * An answer for `eid` alone, with TTL 0 so that no ITR caches it. It is the last resort, for when any cached
 * prefix would cover another mapping.
 */
export function uncacheable(record: MappingRecord, eid: Eid): MappingRecord[] {
  return [{ ...record, eid, ttl: 0 }];
}
