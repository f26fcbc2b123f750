/**
 * Type-Length-Value objects (RFC 7787 §7). Sizes are in bytes, and the length does not count the padding.
 *
 *     | type (2) | length (2) | value | zeros up to a multiple of 4 |
 *
 * The values of each type follow. The profile sets the size of a node identifier and of a hash.
 *
 *      1 Request Network State   empty
 *      2 Request Node State      | node id |
 *      3 Node Endpoint           | node id | endpoint id (4) |
 *      4 Network State           | hash |
 *      5 Node State              | node id | sequence (4) | age in ms (4) | hash | node data, optional |
 *      8 Peer                    | peer's node id | peer's endpoint id (4) | own endpoint id (4) |
 *      9 Keep-Alive Interval     | endpoint id (4) | interval in ms (4) |
 *     10 Trust-Verdict           see trust.ts
 */
import { concatBytes } from "@noble/hashes/utils.js";
import { byteAt, Reader, setU16, u16At, WireError } from "../../wire/bytes.ts";

export const TlvType = {
  requestNetworkState: 1,
  requestNodeState: 2,
  nodeEndpoint: 3,
  networkState: 4,
  nodeState: 5,
  peer: 8,
  keepAliveInterval: 9,
  trustVerdict: 10,
} as const;

const HEADER_SIZE = 4;

export interface Tlv {
  readonly type: number;
  readonly value: Uint8Array;
}

const padded = (length: number): number => (length + 3) & ~3;

export function u32(value: number): Uint8Array {
  return Uint8Array.of(value >>> 24, value >>> 16, value >>> 8, value);
}

/** Builds a TLV whose value is `parts`, joined. They may themselves be TLVs. */
export function tlv(type: number, ...parts: readonly Uint8Array[]): Uint8Array {
  const value = concatBytes(...parts);
  if (value.length > 0xffff) throw new WireError("too-large", `a TLV of ${value.length} bytes`);
  const bytes = new Uint8Array(HEADER_SIZE + padded(value.length));
  setU16(bytes, 0, type);
  setU16(bytes, 2, value.length);
  bytes.set(value, HEADER_SIZE);
  return bytes;
}

/** The values point into `bytes`. The last one's padding may be missing. */
export function readTlvs(bytes: Uint8Array): Tlv[] {
  const reader = new Reader(bytes);
  const tlvs: Tlv[] = [];
  while (reader.remaining > 0) {
    const [type, length] = [reader.u16(), reader.u16()];
    tlvs.push({ type, value: bytes.subarray(reader.skip(length), reader.offset) });
    reader.skip(Math.min(padded(length) - length, reader.remaining));
  }
  return tlvs;
}

/** How many of a stream's leading bytes are whole TLVs. */
export function wholeLength(bytes: Uint8Array): number {
  let end = 0;
  for (;;) {
    const next = end + HEADER_SIZE + padded(u16At(bytes, end + 2));
    if (next > bytes.length) return end;
    end = next;
  }
}

/** §7.2.3: node data is in strictly ascending order of binary content. */
export function nodeDataOf(tlvs: readonly Uint8Array[]): Uint8Array {
  const compare = (a: Uint8Array, b: Uint8Array): number => {
    const at = a.findIndex((byte, index) => byte !== b[index]);
    return at < 0 ? 0 : byteAt(a, at) - byteAt(b, at);
  };
  const sorted = tlvs.toSorted(compare);
  return concatBytes(
    ...sorted.filter((each, index) => index === 0 || compare(sorted[index - 1] ?? each, each) !== 0),
  );
}
