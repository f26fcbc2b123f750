/**
 * Map-Register, Map-Notify and Map-Notify-Ack, which share one format (RFC 9301 §5.6, §5.7). The first word
 * of a Map-Register, and that of the other two, are:
 *
 *   bits     4      1   1   1   12   1   1   1   1   1        8
 *        | Type=3 | P | S | I | -  | E | T | a | - | M | Record Count |
 *   bits        4        1   1   18        8
 *        | Type=4 or 5 | I | R | -  | Record Count |
 *
 * The rest is the same in all three. record.ts shows a record, and auth.ts computes the MAC.
 *
 *   bytes    8       1           1             2         n       n                 24
 *        | Nonce | Key ID | Algorithm ID | MAC length | MAC | records | xTR-ID and Site-ID if I |
 */
import { MAC_OFFSET, type Signing, sign } from "./auth.ts";
import { copyBytes, type Reader, WireError, type Writer } from "./bytes.ts";
import {
  IDENTITY_SIZE,
  type Identity,
  type Nonce,
  readIdentity,
  readNonce,
  Type,
  writeHeader,
  writeIdentity,
} from "./header.ts";
import { flag, type MappingRecord, readRecords, writeRecord } from "./record.ts";

export const RegisterFlag = {
  proxyReply: 1 << 27,
  security: 1 << 26,
  eidNotify: 1 << 12,
  useTtl: 1 << 11,
  merge: 1 << 10,
  wantMapNotify: 1 << 8,
} as const;

const KNOWN_FLAGS = Object.values(RegisterFlag).reduce((all, mask) => all | mask, 0);
const LISPERS_ENCRYPTED = 1 << 13;
/**
 * The R bit of a Map-Notify: authentication data for a NAT traversal router (RTR) follows the message. The
 * message's own MAC does not cover it.
 */
const NOTIFY_FOR_RTR = 1 << 26;

// RFC 9301 shows no I bit in a Map-Notify. Its position here is the one that deployed routers and Wireshark
// use.
const FORMATS = {
  "map-register": { code: Type.mapRegister, idPresent: 1 << 25 },
  "map-notify": { code: Type.mapNotify, idPresent: 1 << 27 },
  "map-notify-ack": { code: Type.mapNotifyAck, idPresent: 1 << 27 },
} as const;

type Kind = keyof typeof FORMATS;

export interface Registration<K extends Kind = Kind> {
  readonly type: K;
  /** `RegisterFlag`s; none in a Map-Notify. */
  readonly flags: number;
  readonly nonce: Nonce;
  readonly records: readonly MappingRecord[];
  readonly identity?: Identity | undefined;
}

/** A message as it arrived, with what is needed to check its MAC. */
export interface Signed<K extends Kind = Kind> extends Registration<K> {
  readonly keyId: number;
  readonly algorithm: number;
  readonly macLength: number;
  readonly bytes: Uint8Array;
  readonly recordsEnd: number;
}

export type MapRegister = Signed<"map-register">;
export type MapNotify = Signed<"map-notify">;
export type MapNotifyAck = Signed<"map-notify-ack">;

function readTrailer(reader: Reader, type: Kind, word: number): Identity | undefined {
  const announced = (word & FORMATS[type].idPresent) !== 0;
  if (announced && reader.remaining < IDENTITY_SIZE) {
    throw new WireError("truncated", "truncated: the I bit is set, but no whole xTR-ID and Site-ID follow");
  }
  const isRegister = type === "map-register";
  // A Map-Server that follows RFC 9301 exactly copies the xTR-ID and Site-ID into its Map-Notify without
  // setting an I bit, so they are also recognised by their size.
  const present = announced || (!isRegister && reader.remaining === IDENTITY_SIZE);
  const identity = present ? readIdentity(reader) : undefined;
  if (reader.remaining > 0 && (isRegister || !(word & NOTIFY_FOR_RTR))) {
    throw new WireError("malformed", `${reader.remaining} bytes follow the end of the message`);
  }
  return identity;
}

export function readSigned<K extends Kind>(reader: Reader, type: K): Signed<K> {
  const start = reader.offset;
  const word = reader.u32();
  try {
    const nonce = readNonce(reader);
    const keyId = reader.u8();
    const algorithm = reader.u8();
    const macLength = reader.u16();
    reader.skip(macLength);
    const records = readRecords(reader, word & 0xff);
    const recordsEnd = reader.offset - start;
    const identity = readTrailer(reader, type, word);
    const flags = type === "map-register" ? word & KNOWN_FLAGS : 0;
    const bytes = copyBytes(reader.buffer, start, reader.offset);
    return { type, flags, nonce, keyId, algorithm, macLength, records, identity, bytes, recordsEnd };
  } catch (error) {
    // RFC 9301 reserves this bit, and a receiver must ignore it. So it is looked at only to explain why a
    // message could not be read.
    if (type !== "map-register" || !(word & LISPERS_ENCRYPTED)) throw error;
    throw new WireError("unsupported", "an encrypted Map-Register, which is an extension of lispers.net");
  }
}

function beginSigned(writer: Writer, message: Registration, signing: Signing): void {
  const { code, idPresent } = FORMATS[message.type];
  const flags = message.flags | flag(Boolean(message.identity), idPresent);
  writeHeader(writer, code, flags, message.records.length, message.nonce);
  writer.u8(signing.key.id);
  writer.u8(signing.algorithm);
  writer.u16(signing.macLength);
  writer.zeros(signing.macLength);
}

function endSigned(writer: Writer, start: number, identity: Identity | undefined, signing: Signing): void {
  const recordsEnd = writer.offset;
  writeIdentity(writer, identity);
  sign(writer.buffer, start, signing.coverage === "whole" ? writer.offset : recordsEnd, signing);
}

export function writeSigned(writer: Writer, message: Registration, signing: Signing): void {
  const start = writer.offset;
  beginSigned(writer, message, signing);
  for (const record of message.records) writeRecord(writer, record);
  endSigned(writer, start, message.identity, signing);
}

/**
 * Answers a Map-Register with a Map-Notify, or a Map-Notify with a Map-Notify-Ack. The records are copied
 * byte for byte.
 */
export function writeAcknowledgement(
  writer: Writer,
  received: MapRegister | MapNotify,
  signing: Signing,
): void {
  const start = writer.offset;
  const type = received.type === "map-register" ? "map-notify" : "map-notify-ack";
  const { nonce, records, identity } = received;
  beginSigned(writer, { type, flags: 0, nonce, records, identity }, signing);
  writer.copy(received.bytes, MAC_OFFSET + received.macLength, received.recordsEnd);
  endSigned(writer, start, identity, signing);
}

/** The size of a message that has an xTR-ID, not counting its records. */
export function signedOverhead(signing: Signing): number {
  return MAC_OFFSET + signing.macLength + IDENTITY_SIZE;
}
