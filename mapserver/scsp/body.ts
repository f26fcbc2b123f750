/**
 * LISP's part of a CSA record, which follows the header of fragments.ts. Sizes are in bytes:
 *
 *     | flags 1 | key-id 1 | nonce 8 | time 6 | remaining lifetime 6 | horizon 6 |
 *     | how long the xTR has had the EID 6, only with the flag `dated` |
 *     | the xTR's address with its AFI, or AFI 0 |
 *     | EID-Record, or with the flag `refresh` its digest 8 |
 *
 * `time` is when the first server accepted the Map-Register, in milliseconds since 1970. The other times are
 * milliseconds counted from now, so no two clocks need agree. See also `Stamp` in store/mapping.ts, and
 * docs/internals/protocol.md.
 */
import type { Entry, Stamp } from "../../store/mapping.ts";
import { ipAddress, ipOf, NO_ADDRESS, readAddress, writeAddress } from "../../wire/address.ts";
import { byteAt, MAX_DATAGRAM, type Reader, WireError, Writer } from "../../wire/bytes.ts";
import { readNonce } from "../../wire/header.ts";
import { flag, type MappingRecord, readRecord, writeRecord } from "../../wire/record.ts";
import { readText, type Summary, writeText } from "./packet.ts";

const Flag = {
  refresh: 0x80,
  proxy: 0x40,
  merge: 0x20,
  replayProtected: 0x10,
  pushed: 0x08,
  dated: 0x04,
  security: 0x02,
} as const;
const DIGEST_SIZE = 8;
const MAX_TIME = 2 ** 48 - 1;

export type Stamped = Entry & { readonly stamp: Stamp };

/** An entry as a neighbour has sent it. A refresh has the digest of its record in place of the record. */
export interface Body extends Omit<Stamped, "record" | "owner" | "origin"> {
  readonly content: MappingRecord | string;
}

const scratch = new Writer(new Uint8Array(2 * MAX_DATAGRAM));

/** FNV-1a of 64 bits, in 16-bit limbs. It tells apart the versions that one xTR has registered of one EID. */
function fnv64(bytes: Uint8Array, length: number): string {
  let [a, b, c, d] = [0x2325, 0x8422, 0x9ce4, 0xcbf2];
  for (let i = 0; i < length; i++) {
    a ^= byteAt(bytes, i);
    const first = a * 0x1b3;
    const second = b * 0x1b3 + (first >>> 16);
    const third = c * 0x1b3 + (a << 8) + (second >>> 16);
    d = (d * 0x1b3 + (b << 8) + (third >>> 16)) & 0xffff;
    a = first & 0xffff;
    b = second & 0xffff;
    c = third & 0xffff;
  }
  return String.fromCharCode(d >> 8, d & 0xff, c >> 8, c & 0xff, b >> 8, b & 0xff, a >> 8, a & 0xff);
}

function writeNonce({ stamp }: Stamped): void {
  scratch.u32(stamp.nonce.high);
  scratch.u32(stamp.nonce.low);
}

export function isWithdrawal({ record }: Entry): boolean {
  return record.ttl === 0;
}

/**
 * Identifies an entry's content. All withdrawals of an EID have the same record, so their digest includes the
 * nonce.
 */
export function digestOf(entry: Stamped): string {
  scratch.reset().u8(flag(entry.proxy, Flag.proxy) | flag(entry.merge, Flag.merge));
  writeRecord(scratch, entry.record);
  if (isWithdrawal(entry)) writeNonce(entry);
  return fnv64(scratch.buffer, scratch.length);
}

export function writeBody(entry: Stamped, now: number, full: boolean): Uint8Array {
  const { stamp, since, source } = entry;
  const digest = full || isWithdrawal(entry) ? undefined : digestOf(entry);
  scratch
    .reset()
    .u8(
      flag(digest !== undefined, Flag.refresh) |
        flag(entry.proxy, Flag.proxy) |
        flag(entry.merge, Flag.merge) |
        flag(stamp.replayProtected, Flag.replayProtected) |
        flag(stamp.originator === "", Flag.pushed) |
        flag(since !== undefined, Flag.dated) |
        flag(entry.secKeyId !== undefined, Flag.security),
    );
  scratch.u8(stamp.keyId);
  writeNonce(entry);
  const times = [
    stamp.time,
    entry.expires - now,
    stamp.horizon - now,
    ...(since === undefined ? [] : [now - since]),
  ];
  for (const time of times) scratch.u48(Math.min(Math.max(Math.floor(time), 0), MAX_TIME));
  writeAddress(scratch, source ? ipAddress(source) : NO_ADDRESS);
  if (digest) writeText(scratch, digest);
  else writeRecord(scratch, entry.record);
  return scratch.buffer.slice(0, scratch.length);
}

export function readBody(reader: Reader, summary: Summary, now: number): Body {
  const [flags, keyId, nonce, time] = [reader.u8(), reader.u8(), readNonce(reader), reader.u48()];
  const [expires, horizon] = [now + reader.u48(), now + reader.u48()];
  const since = flags & Flag.dated ? now - reader.u48() : undefined;
  const source = ipOf(readAddress(reader));
  const content = flags & Flag.refresh ? readText(reader, DIGEST_SIZE) : readRecord(reader);
  if (reader.remaining > 0)
    throw new WireError("malformed", `${reader.remaining} bytes follow a synced record`);
  const originator = flags & Flag.pushed ? "" : summary.originator;
  const stamp = {
    originator,
    sequence: summary.sequence,
    keyId,
    replayProtected: (flags & Flag.replayProtected) !== 0,
    nonce,
    time,
    horizon,
  };
  return {
    content,
    proxy: (flags & Flag.proxy) !== 0,
    merge: (flags & Flag.merge) !== 0,
    secKeyId: flags & Flag.security ? keyId : undefined,
    source,
    since,
    expires,
    stamp,
  };
}
