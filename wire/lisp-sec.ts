/** The Authentication Data of LISP-SEC (RFC 9303 §6.1, §6.2). `otk.ts` has what is computed over it. */
import { copyBytes, type Reader, WireError, type Writer } from "./bytes.ts";
import type { Eid } from "./eid.ts";
import { maskLengthOf, readEid, writeEid } from "./eid-codec.ts";
import { flag } from "./record.ts";

/** RFC 9303 §8.3 and §8.5 number the HMACs and the KDFs alike. */
export const HashId = { noPreference: 0, sha1: 1, sha256: 2 } as const;
/** RFC 9303 §8.4. */
export const WrapId = { none: 1, aes: 2 } as const;

const AD_TYPE = 1;
export const OTK_SIZE = 16;
/** With its preamble. */
export const WRAPPED_SIZE = 8 + OTK_SIZE;
/** Each part starts with its length and one more field, and counts them. */
const PART_HEADER = 4;
const ETR_CANT_SIGN = 0x80;

/** The OTK-AD. */
export interface WrappedOtk {
  readonly keyId: number;
  readonly wrapId: number;
  readonly bytes: Uint8Array;
}

/** What a Map-Server vouches for. */
export interface Authorisation {
  readonly kdfId: number;
  readonly hmacId: number;
  readonly etrCantSign: boolean;
  readonly prefixes: readonly Eid[];
}

export interface EidAd extends Authorisation {
  /** All of it, ending in its HMAC. */
  readonly bytes: Uint8Array;
  readonly macLength: number;
}

export interface EcmAd {
  readonly requestedHmacId: number;
  readonly otk: WrappedOtk;
  readonly kdfId: number;
  /** Present on the way from a Map-Server to an ETR. */
  readonly eidAd?: EidAd | undefined;
}

export interface ReplyAd {
  readonly eidAd: EidAd;
  readonly hmacId: number;
  /** The whole Map-Reply, ending in its HMAC. */
  readonly bytes: Uint8Array;
  readonly macLength: number;
}

function readType(reader: Reader): void {
  const type = reader.u8();
  if (type !== AD_TYPE) throw new WireError("unsupported", `Authentication Data of type ${type}`);
  reader.skip(1);
}

/** Returns a reader of what follows the part's length. */
function readPart(reader: Reader, name: string): Reader {
  const length = reader.u16();
  if (length < PART_HEADER) throw new WireError("malformed", `an ${name} of ${length} bytes`);
  return reader.section(length - 2);
}

function readPrefix(reader: Reader): Eid {
  reader.skip(1);
  return readEid(reader, reader.u8());
}

/** An ITR's has no more than the KDF ID. */
function readEidAd(reader: Reader): EidAd | number {
  const start = reader.offset;
  const part = readPart(reader, "EID-AD");
  const kdfId = part.u16();
  if (part.remaining === 0) return kdfId;
  const [count, flags, hmacId] = [part.u8(), part.u8(), part.u16()];
  const prefixes = part.list(count, readPrefix);
  const bytes = copyBytes(reader.buffer, start, part.end);
  return {
    kdfId,
    hmacId,
    etrCantSign: (flags & ETR_CANT_SIGN) !== 0,
    prefixes,
    bytes,
    macLength: part.remaining,
  };
}

/** Leaves `macLength` zeros for the HMAC. */
export function writeEidAd(writer: Writer, ad: Authorisation, macLength: number): void {
  const start = writer.offset;
  writer.u32(ad.kdfId);
  writer.u8(ad.prefixes.length);
  writer.u8(flag(ad.etrCantSign, ETR_CANT_SIGN));
  writer.u16(ad.hmacId);
  for (const prefix of ad.prefixes) {
    writer.u16(maskLengthOf(prefix));
    writeEid(writer, prefix);
  }
  writer.zeros(macLength);
  writer.patch16(start, writer.offset - start);
}

export function readEcmAd(reader: Reader): EcmAd {
  readType(reader);
  const requestedHmacId = reader.u16();
  const length = reader.u16();
  // Figure 1 counts the first word in the OTK-AD, and the text does not.
  if (length !== WRAPPED_SIZE && length !== PART_HEADER + WRAPPED_SIZE)
    throw new WireError("unsupported", `an OTK-AD of ${length} bytes`);
  const otk = { keyId: reader.u8(), wrapId: reader.u8(), bytes: reader.bytes(WRAPPED_SIZE) };
  const eidAd = readEidAd(reader);
  return typeof eidAd === "number"
    ? { requestedHmacId, otk, kdfId: eidAd }
    : { requestedHmacId, otk, kdfId: eidAd.kdfId, eidAd };
}

export function writeEcmAd(writer: Writer, { requestedHmacId, otk, kdfId, eidAd }: EcmAd): void {
  writer.u32((AD_TYPE << 24) | requestedHmacId);
  writer.u16(PART_HEADER + WRAPPED_SIZE);
  writer.u8(otk.keyId);
  writer.u8(otk.wrapId);
  writer.bytes(otk.bytes);
  if (eidAd) writer.bytes(eidAd.bytes);
  else writer.u32((PART_HEADER << 16) | kdfId);
}

/** `start` is where the Map-Reply began. */
export function readReplyAd(reader: Reader, start: number): ReplyAd {
  readType(reader);
  reader.skip(2);
  const eidAd = readEidAd(reader);
  if (typeof eidAd === "number") throw new WireError("malformed", "a Map-Reply's EID-AD has no HMAC");
  const part = readPart(reader, "PKT-AD");
  const hmacId = part.u16();
  return { eidAd, hmacId, bytes: copyBytes(reader.buffer, start, part.end), macLength: part.remaining };
}

/** Leaves `macLength` zeros for the HMAC. */
export function writeReplyAd(writer: Writer, eidAd: EidAd, hmacId: number, macLength: number): void {
  writer.u32(AD_TYPE << 24);
  writer.bytes(eidAd.bytes);
  writer.u16(PART_HEADER + macLength);
  writer.u16(hmacId);
  writer.zeros(macLength);
}
