/**
 * What this program carries in the 12-bit Map-Version field of a record. It does not use Map-Versioning
 * (RFC 9302), so the field is free. This is the only file that gives it a meaning, and there are three:
 *
 *     In a Map-Register, for a group's EID    which run of the member this is
 *     In a Map-Register, for another EID      how long ago the EID was added at run time; 0 if it was not
 *     In a Map-Reply's first record           0xf00 + the length of the registration behind the answer
 */
import type { MappingRecord } from "./record.ts";

const MAX_VERSION = 0xfff;

/** It differs from one start to the next, so a restarted member's record is a change that the others notice. */
export function withRunNumber(record: MappingRecord, starts: number): MappingRecord {
  return { ...record, version: (starts % MAX_VERSION) + 1 };
}

/** The age's scale is logarithmic, and right to about half a percent. */
const STEPS_PER_DOUBLING = 128;
const AGE_UNIT = 10;

/** After a partition the age tells which of two routers got an EID last, with no need for their clocks to agree. */
export function withClaimAge(record: MappingRecord, milliseconds: number): MappingRecord {
  const steps = Math.round(Math.log2(1 + milliseconds / AGE_UNIT) * STEPS_PER_DOUBLING);
  return { ...record, version: Math.min(1 + steps, MAX_VERSION) };
}

/** A Map-Server stores a record without its age, which would otherwise make every refresh a change. */
export function withoutClaimAge(record: MappingRecord): MappingRecord {
  return record.version === 0 ? record : { ...record, version: 0 };
}

/**
 * When the router got the EID. `known` is what its earlier Map-Registers gave. That stands unless this
 * record shows that the EID was added anew, so that rounding and delay never reorder two routers' claims.
 */
export function claimedSince({ version }: MappingRecord, now: number, known: number | undefined): number {
  if (version === 0) return known ?? now;
  const age = (2 ** ((version - 1) / STEPS_PER_DOUBLING) - 1) * AGE_UNIT;
  return known !== undefined && now - age < known + age / 50 + 1000 ? known : now - age;
}

const LENGTH_MARK = 0xf00;

/**
 * A Map-Server may answer with only a part of a registered prefix, so as to hide no other mapping. A node
 * in several mapping systems needs the prefix's real length, to choose the most specific among them.
 * @param length that of the registration from which the first record comes, if any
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
