/**
 * The Authentication Data (AD) of LISP-SEC (RFC 9303 §6.1, §6.2). otk.ts computes its keys and HMACs.
 *
 * In an ECM, where the five fields from OTK Length to the OTK are the OTK-AD:
 *
 *   bytes    1      1           2
 *        | Type=1 | - | Requested HMAC ID |
 *   bytes      2          1           1           8        16     n
 *        | OTK Length | Key ID | Wrapping ID | preamble | OTK | EID-AD |
 *
 * At the end of a Map-Reply, where the last three fields are the PKT-AD:
 *
 *   bytes    1      3     n        2         2         n
 *        | Type=1 | - | EID-AD | Length | HMAC ID | PKT HMAC |
 *
 * The EID-AD, which ends after the KDF ID when an ITR sends it, and each of its records:
 *
 *   bytes    2        2           1              1           2         n         n
 *        | Length | KDF ID | Record Count | E (top bit) | HMAC ID | records | EID HMAC |
 *   bytes  1        1                n
 *        | - | mask length | AFI and EID-prefix |
 */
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
/** The size of a wrapped One-Time Key with its 8-byte preamble. */
export const WRAPPED_SIZE = 8 + OTK_SIZE;
/** The OTK-AD, EID-AD and PKT-AD each start with four bytes, which their Length fields include. */
const PART_HEADER = 4;
const ETR_CANT_SIGN = 0x80;

/** The OTK-AD. */
export interface WrappedOtk {
  readonly keyId: number;
  readonly wrapId: number;
  readonly bytes: Uint8Array;
}

/** The content of an EID-AD: the prefixes for which the Map-Server says that the ETR may answer. */
export interface Authorisation {
  readonly kdfId: number;
  readonly hmacId: number;
  readonly etrCantSign: boolean;
  readonly prefixes: readonly Eid[];
}

export interface EidAd extends Authorisation {
  /** The whole EID-AD as it is sent, ending in its HMAC. */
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

/** Returns only the KDF ID for an EID-AD from an ITR, which holds nothing else. */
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
  // RFC 9303's Figure 1 counts the OTK-AD's first four bytes in this length and its text does not, so both
  // are accepted.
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
