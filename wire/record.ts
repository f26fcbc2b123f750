/**
 * The mapping record that control messages carry (RFC 9301 §5.4), and each of its locators.
 *
 *   bits    32         8              8         3    1   16        12            n           n
 *        | TTL | Locator Count | mask length | ACT | A | -  | Map-Version | AFI and EID | locators |
 *   bits      8         8          8           8       13   1   1   1          n
 *        | Priority | Weight | M Priority | M Weight | -  | L | p | R | AFI and locator |
 *
 * eid-codec.ts and address.ts show the EID and the locator. map-version.ts says how the Map-Version is used.
 */
import { type Address, readAddress, writeAddress } from "./address.ts";
import { compareBytes, MAX_DATAGRAM, type Reader, Writer } from "./bytes.ts";
import type { Eid } from "./eid.ts";
import { maskLengthOf, readEid, writeEid } from "./eid-codec.ts";

/** RFC 9301 §5.4, by value. */
export const ACTION_NAMES = [
  "no-action",
  "natively-forward",
  "send-map-request",
  "drop",
  "drop-policy-denied",
  "drop-auth-failure",
] as const;
export const Action = {
  none: 0,
  nativelyForward: 1,
  sendMapRequest: 2,
  drop: 3,
  policyDenied: 4,
  authFailure: 5,
} as const;

/** A priority that forbids the locator's use. */
export const UNUSABLE = 255;
/** A count of records or locators is one byte. */
export const MAX_COUNT = 255;

const AUTHORITATIVE = 1 << 28;

export interface Locator {
  readonly address: Address;
  readonly priority: number;
  readonly weight: number;
  readonly multicastPriority: number;
  readonly multicastWeight: number;
  readonly local: boolean;
  readonly probed: boolean;
  readonly reachable: boolean;
}

/** The EID-Record of a Map-Reply, Map-Register or Map-Notify. */
export interface MappingRecord {
  readonly eid: Eid;
  /** Minutes; see `ttlMilliseconds`. */
  readonly ttl: number;
  readonly action: number;
  readonly authoritative: boolean;
  readonly version: number;
  readonly locators: readonly Locator[];
}

/** `mask` where the flag is set, for building a word of flags. */
export function flag(set: boolean | undefined, mask: number): number {
  return set ? mask : 0;
}

/** One of this router's own locators. */
export function ownLocator(address: Address, priority: number, weight: number): Locator {
  const multicast = address.kind === "rle";
  return {
    address,
    priority: multicast ? UNUSABLE : priority,
    weight: multicast ? 0 : weight,
    multicastPriority: multicast ? priority : UNUSABLE,
    multicastWeight: multicast ? weight : 0,
    local: true,
    probed: false,
    reachable: true,
  };
}

/** How long a TTL lasts, or undefined where the sender leaves that to us (RFC 9301 §5.4). */
export function ttlMilliseconds(ttl: number): number | undefined {
  if (ttl === 0xffffffff) return undefined;
  // lispers.net marks seconds with the top bit. As minutes that would be over 4,000 years.
  return ttl >= 0x80000000 ? (ttl - 0x80000000) * 1000 : ttl * 60_000;
}

function readLocator(reader: Reader): Locator {
  const priority = reader.u8();
  const weight = reader.u8();
  const multicastPriority = reader.u8();
  const multicastWeight = reader.u8();
  const flags = reader.u16();
  return {
    address: readAddress(reader),
    priority,
    weight,
    multicastPriority,
    multicastWeight,
    local: (flags & 4) !== 0,
    probed: (flags & 2) !== 0,
    reachable: (flags & 1) !== 0,
  };
}

function readLocators(reader: Reader, eid: Eid, ttl: number, count: number, flags: number): MappingRecord {
  const locators = reader.list(count, readLocator);
  return {
    eid,
    ttl,
    action: flags >>> 29,
    authoritative: (flags & AUTHORITATIVE) !== 0,
    version: flags & 0xfff,
    locators,
  };
}

export function readRecord(reader: Reader): MappingRecord {
  const ttl = reader.u32();
  const count = reader.u8();
  const maskLength = reader.u8();
  const flags = reader.u32();
  return readLocators(reader, readEid(reader, maskLength), ttl, count, flags);
}

/** Reads what `writeRecordBody` wrote. */
export function readRecordBody(reader: Reader, eid: Eid): MappingRecord {
  return readLocators(reader, eid, reader.u32(), reader.u8(), reader.u32());
}

export function readRecords(reader: Reader, count: number): MappingRecord[] {
  return reader.list(count, readRecord);
}

function flagsOf({ action, authoritative, version }: MappingRecord): number {
  return (action << 29) | flag(authoritative, AUTHORITATIVE) | version;
}

export function writeRecord(writer: Writer, record: MappingRecord): void {
  writer.u32(record.ttl);
  writer.u8(record.locators.length);
  writer.u8(maskLengthOf(record.eid));
  writer.u32(flagsOf(record));
  writeEid(writer, record.eid);
  writeLocators(writer, record);
}

/** Writes a record without its EID. This form is for the store, which keeps the EID separately. */
export function writeRecordBody(writer: Writer, record: MappingRecord): void {
  writer.u32(record.ttl);
  writer.u8(record.locators.length);
  writer.u32(flagsOf(record));
  writeLocators(writer, record);
}

function writeLocators(writer: Writer, record: MappingRecord): void {
  for (const locator of record.locators) {
    writer.u8(locator.priority);
    writer.u8(locator.weight);
    writer.u8(locator.multicastPriority);
    writer.u8(locator.multicastWeight);
    writer.u16(flag(locator.local, 4) | flag(locator.probed, 2) | flag(locator.reachable, 1));
    writeAddress(writer, locator.address);
  }
}

// Records and addresses are measured and compared by writing them into these buffers, so the results always
// agree with the encoding.
const left = new Writer(new Uint8Array(2 * MAX_DATAGRAM));
const right = new Writer(new Uint8Array(MAX_DATAGRAM));

export function recordSize(record: MappingRecord): number {
  writeRecord(left.reset(), record);
  return left.length;
}

export function sameRecord(a: MappingRecord, b: MappingRecord): boolean {
  writeRecord(left.reset(), a);
  writeRecord(right.reset(), b);
  for (let i = 0; i < left.length; i++) if (left.buffer[i] !== right.buffer[i]) return false;
  return left.length === right.length;
}

/** RFC 9301 §5.5 and RFC 8060 §3: by AFI, then by address or LCAF type. */
export function compareAddresses(a: Address, b: Address): number {
  if (a.kind === "ip" && b.kind === "ip") return compareBytes(a.bytes, b.bytes);
  writeAddress(left.reset(), a);
  writeAddress(right.reset(), b);
  const shared = Math.min(left.length, right.length);
  const order = compareBytes(left.buffer.subarray(0, shared), right.buffer.subarray(0, shared));
  return order || left.length - right.length;
}

export function sortLocators(locators: readonly Locator[]): Locator[] {
  return locators.toSorted((a, b) => compareAddresses(a.address, b.address));
}

export function sharesLocator(a: MappingRecord, b: MappingRecord): boolean {
  return a.locators.some((one) =>
    b.locators.some((other) => compareAddresses(one.address, other.address) === 0),
  );
}

/** A record with no locator: a negative answer, or with TTL 0, the end of a mapping. */
export function emptyRecord(eid: Eid, ttl: number): MappingRecord {
  return { eid, ttl, action: Action.nativelyForward, authoritative: false, version: 0, locators: [] };
}
