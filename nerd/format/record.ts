/**
 * The records of a NERD file (RFC 6837 §3.1), read in place. A record, and each of its locators:
 *
 *   bytes        1               1          2    4 for IPv4; 0 to 16 for IPv6      n
 *        | locator count | prefix length | AFI |             EID              | locators |
 *   bytes     1         1       2    4 or 16
 *        | priority | weight | AFI |   RLOC  |
 *
 * A record's "key" is the part before its locators, by which records are sorted. In a change file, a record
 * with no locator removes its prefix.
 */
import { Afi, ipAddress } from "../../wire/address.ts";
import { byteAt, copyBytes, u16At } from "../../wire/bytes.ts";
import { type Eid, Family, makeEid } from "../../wire/eid.ts";
import { emptyRecord, type Locator, type MappingRecord, ownLocator } from "../../wire/record.ts";
import { FormatError } from "./error.ts";

export const MAX_KEY = 20;
/** In minutes. NERD records have no TTL, so they get the one day that is usual in RFC 9301. */
const TTL = 1440;

/** An IPv6 EID is cut to the words that its prefix length needs. */
export function eidSize(afi: number, length: number): number {
  return afi === Afi.ipv4 ? 4 : ((length + 31) >> 5) << 2;
}

export function keySize(bytes: Uint8Array, at: number): number {
  return 4 + eidSize(byteAt(bytes, at + 3), byteAt(bytes, at + 1));
}

/** By AFI, then EID, then prefix length. */
export function compareKeys(a: Uint8Array, atA: number, b: Uint8Array, atB: number): number {
  const families = byteAt(a, atA + 3) - byteAt(b, atB + 3);
  if (families !== 0) return families;
  const sizeA = keySize(a, atA);
  const sizeB = keySize(b, atB);
  for (let i = 4; i < sizeA || i < sizeB; i++) {
    const difference = (i < sizeA ? byteAt(a, atA + i) : 0) - (i < sizeB ? byteAt(b, atB + i) : 0);
    if (difference !== 0) return difference;
  }
  return byteAt(a, atA + 1) - byteAt(b, atB + 1);
}

/** The bits of byte `index` that lie within a prefix of `length`. */
export function prefixMask(length: number, index: number): number {
  return (0xff00 >> Math.max(0, Math.min(8, length - index * 8))) & 0xff;
}

function addressSize(afi: number): number {
  if (afi === Afi.ipv4) return 4;
  if (afi === Afi.ipv6) return 16;
  throw new FormatError(`has AFI ${afi}, which is neither IPv4 nor IPv6`);
}

/** Checks the record at `at` and returns its end, which is past `limit` if it is incomplete. */
export function checkRecord(bytes: Uint8Array, at: number, limit: number): number {
  if (at + 4 > limit) return at + 4;
  const length = byteAt(bytes, at + 1);
  if (length > addressSize(u16At(bytes, at + 2)) * 8)
    throw new FormatError(`has a prefix length of ${length}`);
  let end = at + keySize(bytes, at);
  if (end > limit) return end;
  for (let i = length >> 3; at + 4 + i < end; i++)
    if (byteAt(bytes, at + 4 + i) & ~prefixMask(length, i))
      throw new FormatError("has host bits set in its EID");
  for (let count = byteAt(bytes, at); count > 0; count--) {
    if (end + 4 > limit) return end + 4;
    end += 4 + addressSize(u16At(bytes, end + 2));
  }
  return end;
}

export function readEid(bytes: Uint8Array, at: number, iid: number): Eid {
  const ipv4 = byteAt(bytes, at + 3) === Afi.ipv4;
  const address = new Uint8Array(ipv4 ? 4 : 16);
  address.set(bytes.subarray(at + 4, at + keySize(bytes, at)));
  return makeEid(iid, ipv4 ? Family.ipv4 : Family.ipv6, address, byteAt(bytes, at + 1));
}

export function readRecord(bytes: Uint8Array, at: number, iid: number): MappingRecord {
  const locators: Locator[] = [];
  for (let next = at + keySize(bytes, at); locators.length < byteAt(bytes, at); ) {
    const end = next + 4 + addressSize(u16At(bytes, next + 2));
    const address = ipAddress(copyBytes(bytes, next + 4, end));
    locators.push({ ...ownLocator(address, byteAt(bytes, next), byteAt(bytes, next + 1)), local: false });
    next = end;
  }
  return { ...emptyRecord(readEid(bytes, at, iid), TTL), action: 0, locators };
}
