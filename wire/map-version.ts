/**
 * What this program carries in the 12-bit Map-Version field of a record. It does not use Map-Versioning
 * (RFC 9302), so the field is free. This is the only file that gives it a meaning, and there are four:
 *
 *     In a Map-Register, for a group's EID    which run of the member this is
 *     In a Map-Register, for another EID      how long ago the EID was added at run time; 0 if it was not
 *     In a Map-Reply's first record           0xf00 + the length of the registration behind the answer
 *     In the reply to an RLOC-probe           0xe01 if this router also answers data probes; 0xe00 if it has no tunnel
 */
import type { MappingRecord } from "./record.ts";

const MAX_VERSION = 0xfff;

/**
 * Marks a member's record with the number of times that it has started. After a restart the record then
 * differs, which is how the other members notice the restart.
 */
export function withRunNumber(record: MappingRecord, starts: number): MappingRecord {
  return { ...record, version: (starts % MAX_VERSION) + 1 };
}

/** The age is stored on a logarithmic scale, which is accurate to about half a percent. */
const STEPS_PER_DOUBLING = 128;
const AGE_UNIT = 10;

/**
 * Marks a record with how long this router has had the EID. When two routers register the same EID, as after
 * a network partition, the ages show which got it last, even if their clocks disagree.
 */
export function withClaimAge(record: MappingRecord, milliseconds: number): MappingRecord {
  const steps = Math.round(Math.log2(1 + milliseconds / AGE_UNIT) * STEPS_PER_DOUBLING);
  return { ...record, version: Math.min(1 + steps, MAX_VERSION) };
}

/** A Map-Server stores a record without its age, which would otherwise make every refresh a change. */
export function withoutClaimAge(record: MappingRecord): MappingRecord {
  return record.version === 0 ? record : { ...record, version: 0 };
}

/**
 * When the router got the EID, on this node's clock. `known` is the time worked out from its earlier
 * Map-Registers. That time is kept unless this record shows that the EID has been added again since, so that
 * rounding and network delay cannot change which of two routers seems to have got it last.
 */
export function claimedSince({ version }: MappingRecord, now: number, known: number | undefined): number {
  if (version === 0) return known ?? now;
  const age = (2 ** ((version - 1) / STEPS_PER_DOUBLING) - 1) * AGE_UNIT;
  return known !== undefined && now - age < known + age / 50 + 1000 ? known : now - age;
}

const LENGTH_MARK = 0xf00;

/**
 * Marks the first record with the length of the prefix that was registered. A Map-Server may answer with only
 * a part of that prefix, so that the ITR's cache entry does not cover more-specific mappings. A node in
 * several mapping systems needs the registered length to choose the most specific of their answers.
 * @param length the prefix length of the registration from which the first record comes, if any
 */
export function withRegisteredLength(
  records: readonly MappingRecord[],
  length: number | undefined,
): MappingRecord[] {
  return records.map((record, index) =>
    index === 0 && length !== undefined && length <= 0xff
      ? { ...record, version: LENGTH_MARK | length }
      : record,
  );
}

export function registeredLengthOf({ version, eid }: MappingRecord): number | undefined {
  return version >= LENGTH_MARK && version - LENGTH_MARK <= eid.length ? version - LENGTH_MARK : undefined;
}

const [NO_TUNNEL, DATA_PROBES] = [0xe00, 0xe01];

/** Marks the reply to an RLOC-probe. A router with a tunnel answers data probes too (data-probe.ts). */
export function withTunnelState(record: MappingRecord, hasTunnel: boolean): MappingRecord {
  return { ...record, version: hasTunnel ? DATA_PROBES : NO_TUNNEL };
}

/** Undefined where the router has not said. */
export function hasTunnel({ version }: MappingRecord): boolean | undefined {
  return version === DATA_PROBES || version === NO_TUNNEL ? version === DATA_PROBES : undefined;
}
