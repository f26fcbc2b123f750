/**
 * Splits and reassembles CSA records that are too large for one packet (RFC 2334 §B.2.2.1). Every record's
 * body has this header, even if it is the only fragment. Sizes are in bytes:
 *
 *     | index, from 0: 2 | number of fragments 2 | a piece of what body.ts writes |
 */
import { concatBytes } from "@noble/hashes/utils.js";
import { MAX_DATAGRAM, Reader, setU16, WireError } from "../../wire/bytes.ts";
import { type CsaRecord, type Summary, sizeOf } from "./packet.ts";

const HEADER_SIZE = 4;
/** The most incomplete records to keep. It is more than a retransmit queue leaves unacknowledged. */
const MAX_PARTIAL = 8;
const MAX_BODY = MAX_DATAGRAM + 256;
/** More than the largest record needs at the smallest MTU. Each costs memory, however short it is. */
const MAX_FRAGMENTS = 4096;

export function split(
  { key, originator, sequence }: Summary,
  hops: number,
  body: Uint8Array,
  room: number,
): CsaRecord[] {
  const each = room - sizeOf({ key, originator, sequence }) - HEADER_SIZE;
  const count = Math.ceil(body.length / each);
  const records: CsaRecord[] = [];
  for (let index = 0; index < count; index++) {
    const part = count === 1 ? body : body.subarray(index * each, (index + 1) * each);
    const fragment = new Uint8Array(HEADER_SIZE + part.length);
    setU16(fragment, 0, index);
    setU16(fragment, 2, count);
    fragment.set(part, HEADER_SIZE);
    records.push({ key, originator, sequence, hops, body: fragment });
  }
  return records;
}

/**
 * Fragments are kept across retransmissions, so a record gets through even if each attempt loses some of
 * them.
 */
export class Reassembly {
  private readonly partial = new Map<string, Map<number, Uint8Array>>();

  /** The whole body, once it is there. */
  add({ key, originator, sequence, body = new Uint8Array() }: CsaRecord): Reader | undefined {
    const reader = new Reader(body);
    const [index, count] = [reader.u16(), reader.u16()];
    if (index >= count) throw new WireError("malformed", `fragment ${index} of ${count}`);
    if (count > MAX_FRAGMENTS) throw new WireError("too-large", `a record in ${count} fragments`);
    if (count === 1) return reader;
    const name = `${count} ${sequence} ${originator}${key}`;
    const parts = this.partial.get(name) ?? new Map<number, Uint8Array>();
    this.partial.set(name, parts.set(index, reader.bytes(reader.remaining)));
    const [oldest = ""] = this.partial.keys();
    if (this.partial.size > MAX_PARTIAL) this.partial.delete(oldest);
    if ([...parts.values()].reduce((size, { length }) => size + length, 0) > MAX_BODY) {
      this.partial.delete(name);
      throw new WireError("too-large", "the fragments of a record are more than any record");
    }
    if (parts.size < count) return undefined;
    this.partial.delete(name);
    return new Reader(concatBytes(...[...parts].sort(([a], [b]) => a - b).map(([, part]) => part)));
  }
}
