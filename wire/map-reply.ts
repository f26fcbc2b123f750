/**
 * The Map-Reply (RFC 9301 §5.4). record.ts shows a record, and lisp-sec.ts the Authentication Data.
 *
 *   bits     4      1   1   1   17        8
 *        | Type=2 | P | E | S | -  | Record Count |
 *   bytes    8        n                 n
 *        | Nonce | records | Authentication Data if S |
 */
import type { Reader, Writer } from "./bytes.ts";
import { covers, type Eid, firstAddress } from "./eid.ts";
import { type Nonce, readNonce, Type, writeHeader } from "./header.ts";
import { type ReplyAd, readReplyAd } from "./lisp-sec.ts";
import { type MappingRecord, readRecords, writeRecord } from "./record.ts";

/** RFC 9301 §5.4. */
export const ReplyFlag = { probe: 1 << 27, echoNonce: 1 << 26, security: 1 << 25 } as const;
export const REPLY_HEADER_SIZE = 12;

export interface MapReply {
  readonly type: "map-reply";
  readonly flags: number;
  readonly nonce: Nonce;
  readonly records: readonly MappingRecord[];
  /** Present if LISP-SEC protects the reply (RFC 9303). */
  readonly ad?: ReplyAd;
}

export function readMapReply(reader: Reader): MapReply {
  const start = reader.offset;
  const word = reader.u32();
  const flags = word & (ReplyFlag.probe | ReplyFlag.echoNonce | ReplyFlag.security);
  const reply: MapReply = {
    type: "map-reply",
    flags,
    nonce: readNonce(reader),
    records: readRecords(reader, word & 0xff),
  };
  // A router that predates RFC 9303 may set the S bit only to say that it supports LISP-SEC, and append no
  // Authentication Data.
  return flags & ReplyFlag.security && reader.remaining > 0
    ? { ...reply, ad: readReplyAd(reader, start) }
    : reply;
}

export function writeMapReply(writer: Writer, reply: Omit<MapReply, "type">): void {
  writeHeader(writer, Type.mapReply, reply.flags, reply.records.length, reply.nonce);
  for (const record of reply.records) writeRecord(writer, record);
}

/**
 * The records of a reply that answer a request for `eid`: the best match first, then its more-specifics (RFC
 * 9301 §5.5). If no record covers the whole of `eid`, the best match for its first address is used. If there
 * is none of those either, the result is empty.
 */
export function recordsAnswering(records: readonly MappingRecord[], eid: Eid): MappingRecord[] {
  const longestOver = (target: Eid): MappingRecord | undefined =>
    records.filter((record) => covers(record.eid, target)).sort((a, b) => b.eid.length - a.eid.length)[0];
  const best = longestOver(eid) ?? longestOver(firstAddress(eid));
  if (!best) return [];
  return [
    best,
    ...records.filter((other) => other.eid.length > best.eid.length && covers(best.eid, other.eid)),
  ];
}
