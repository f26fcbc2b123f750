import { byteAt, sameBytes } from "./bytes.ts";
import { type Ip, ipKey, isMulticast } from "./ip.ts";

export const Family = { ipv4: 0, ipv6: 1, mac: 2, name: 3, group4: 4, group6: 5, opaque: 6 } as const;
export type Family = (typeof Family)[keyof typeof Family];

/**
 * An EID-prefix as a string of `length` bits, so that one longest match serves every family.
 *
 * - A name is its characters without the final NUL, so "ietf" covers "ietf.lisp" (RFC 9735 §4).
 * - (S,G) is the group followed by the source, so (*,G) covers (S,G) (RFC 8378 §8).
 * - An opaque EID is its mask length followed by its encoded address, and equals only itself.
 *
 * Bits past `length` are zero.
 */
export interface Eid {
  readonly iid: number;
  readonly family: Family;
  readonly bytes: Uint8Array;
  readonly length: number;
  /**
   * For a group: write it with the two extra bytes that lispers.net expects (see address.ts). Comparisons of
   * EIDs ignore this.
   */
  readonly padded?: boolean;
}

/** Takes ownership of `bytes` and clears their host bits. */
export function makeEid(iid: number, family: Family, bytes: Uint8Array, length = bytes.length * 8): Eid {
  const partial = length >> 3;
  for (let i = partial; i < bytes.length; i++) {
    bytes[i] = i === partial ? byteAt(bytes, i) & (0xff00 >> (length & 7)) : 0;
  }
  return { iid, family, bytes, length };
}

export function ipEid(iid: number, ip: Ip, length = ip.length * 8): Eid {
  return makeEid(iid, ip.length === 4 ? Family.ipv4 : Family.ipv6, new Uint8Array(ip), length);
}

/** (S,G), or (*,G) when no source is given. A source needs a single group, not a range. */
export function groupEid(group: Eid, source?: Eid): Eid {
  const bytes = new Uint8Array(group.bytes.length * 2);
  bytes.set(group.bytes);
  if (source) bytes.set(source.bytes, group.bytes.length);
  const family = group.family === Family.ipv4 ? Family.group4 : Family.group6;
  return makeEid(group.iid, family, bytes, group.length + (source?.length ?? 0));
}

export function splitGroup(eid: Eid): { readonly source: Eid; readonly group: Eid } {
  const size = eid.bytes.length / 2;
  return {
    group: ipEid(eid.iid, eid.bytes.subarray(0, size), Math.min(eid.length, size * 8)),
    source: ipEid(eid.iid, eid.bytes.subarray(size), Math.max(eid.length - size * 8, 0)),
  };
}

export function isIpEid(eid: Eid): boolean {
  return eid.family === Family.ipv4 || eid.family === Family.ipv6;
}

export function isGroupEid(eid: Eid): boolean {
  return eid.family === Family.group4 || eid.family === Family.group6;
}

/** Whether the EID is a range of addresses that may be cut at any bit. */
export function isRange(eid: Eid): boolean {
  return eid.family <= Family.mac;
}

export function bitAt(bytes: Uint8Array, index: number): number {
  return (byteAt(bytes, index >> 3) >> (7 - (index & 7))) & 1;
}

/** How many leading bits `a` has in common with `b` from its byte `offset` on, up to `limit`. */
export function commonBits(a: Uint8Array, b: Uint8Array, limit: number, offset = 0): number {
  for (let i = 0; i * 8 < limit; i++) {
    const difference = byteAt(a, i) ^ byteAt(b, offset + i);
    if (difference) return Math.min(limit, i * 8 + Math.clz32(difference) - 24);
  }
  return limit;
}

export function covers(outer: Eid, inner: Eid): boolean {
  return (
    outer.iid === inner.iid &&
    outer.family === inner.family &&
    outer.length <= inner.length &&
    commonBits(outer.bytes, inner.bytes, outer.length) === outer.length
  );
}

export function sameEid(a: Eid, b: Eid): boolean {
  return a.iid === b.iid && a.family === b.family && a.length === b.length && sameBytes(a.bytes, b.bytes);
}

export function withLength(eid: Eid, length: number): Eid {
  return length === eid.length ? eid : makeEid(eid.iid, eid.family, new Uint8Array(eid.bytes), length);
}

/** The first address of a prefix. An EID that is not a range of addresses is returned unchanged. */
export function firstAddress(eid: Eid): Eid {
  return isRange(eid) ? withLength(eid, eid.bytes.length * 8) : eid;
}

/** A key for a `Map`. It builds a string, so avoid it in code that runs for every Map-Request. */
export function eidKey(eid: Eid): string {
  return `${eid.iid} ${eid.family} ${eid.length} ${ipKey(eid.bytes)}`;
}

/** `eid`, with the lispers.net padding only if `asked` had it, so that the requester can read the answer. */
export function withPaddingOf(asked: Eid, eid: Eid): Eid {
  return Boolean(asked.padded) === Boolean(eid.padded) ? eid : { ...eid, padded: Boolean(asked.padded) };
}

/**
 * Turns a plain multicast address into (*,G), since a Map-Request may name a group that way (RFC 9962 §4.1).
 * Any other EID is returned unchanged.
 */
export function asGroup(eid: Eid): Eid {
  return isIpEid(eid) && isMulticast(eid.bytes) && eid.length >= 4 ? groupEid(eid) : eid;
}

export function halves(prefix: Eid): Eid[] {
  const lower = withLength(prefix, prefix.length + 1);
  const bytes = lower.bytes.map((byte, i) =>
    i === prefix.length >> 3 ? byte | (0x80 >> (prefix.length & 7)) : byte,
  );
  return [lower, { ...lower, bytes }];
}

export function overlaps(a: Eid, b: Eid): boolean {
  return covers(a, b) || covers(b, a);
}
