/**
 * The packet formats of RFC 2334, Appendix B. Sizes are in bytes, and the parts come in this order:
 *
 *     fixed part    | version 1 | type 1 | packet size 2 | checksum 2 | offset of the extensions 2 |
 *     CA only       | CA sequence number 4 |
 *     Hello only    | interval 2 | dead factor 2 | unused 2 | family 2 |
 *     common part   | protocol 2 | server group 2 | unused 2 | flags 2 |
 *                   | sender ID's size 1 | receiver ID's size 1 | count 2 | sender ID | receiver ID |
 *     count times   | hop count 2 | record size 2 | key's size 1 | originator ID's size 1 | null flag 2 |
 *                   | sequence number 4 | Cache Key | originator ID | body, absent in a summary |
 *      or in Hello  | size 1 | a further receiver ID |
 *     extensions    | type 2 | size 2 | value |  for each, and then four zero bytes
 *
 * IDs and keys are held as strings with one character for each byte, so that they can be the keys of a Map.
 */
import { Reader, WireError, type Writer } from "../../wire/bytes.ts";
import { complement, sum } from "../../wire/checksum.ts";

const VERSION = 1;
export const TypeCode = { ca: 1, csuRequest: 2, csuReply: 3, csus: 4, hello: 5 } as const;
export const CaFlag = { master: 0x8000, initialization: 0x4000, more: 0x2000 } as const;
export const ExtensionType = { end: 0, authentication: 1, vendorPrivate: 2 } as const;
export const CHECKSUM_OFFSET = 4;
const NULL_RECORD = 0x8000;
const SUMMARY_HEADER_SIZE = 12;

/** §B.2.0.2. */
export const FIRST_SEQUENCE = -0x7fffffff;
export const LAST_SEQUENCE = 0x7ffffffe;

/** What names one version of a cache entry. */
export interface Summary {
  readonly key: string;
  readonly originator: string;
  readonly sequence: number;
}

/** A Cache State Advertisement (CSA) record. With no body it is a CSAS record, which is only the summary. */
export interface CsaRecord extends Summary {
  /** 1 where absent. */
  readonly hops?: number;
  readonly isNull?: boolean;
  readonly body?: Uint8Array | undefined;
}

export interface Hello {
  /** Seconds. */
  readonly interval: number;
  readonly deadFactor: number;
  readonly family: number;
}

/** The part of a packet that Hello, Cache Alignment or Cache State Update fills in. */
export interface Content {
  readonly type: number;
  readonly serverGroup: number;
  readonly flags?: number;
  readonly caSequence?: number | undefined;
  readonly hello?: Hello | undefined;
  readonly records: readonly CsaRecord[];
}

export interface Extension {
  readonly type: number;
  readonly value: Uint8Array;
}

export interface Packet extends Content {
  readonly protocol: number;
  readonly sender: string;
  /** Only a Hello has none, or several. */
  readonly receivers: readonly string[];
  readonly extensions: readonly Extension[];
}

export function textOf(bytes: Uint8Array, start = 0, end = bytes.length): string {
  return Reflect.apply(String.fromCharCode, undefined, bytes.subarray(start, end));
}

export function readText(reader: Reader, length: number): string {
  return textOf(reader.buffer, reader.skip(length), reader.offset);
}

export function writeText(writer: Writer, text: string): void {
  for (let i = 0; i < text.length; i++) writer.u8(text.charCodeAt(i));
}

export function sizeOf({ key, originator, body }: CsaRecord): number {
  return SUMMARY_HEADER_SIZE + key.length + originator.length + (body?.length ?? 0);
}

/** Whether `a` is the same entry as `b`, in the same version or a later one (§2.4). */
export function isAsNew(a: Summary, b: Summary): boolean {
  return a.originator === b.originator && a.sequence >= b.sequence;
}

function readRecord(outer: Reader): CsaRecord {
  const hops = outer.u16();
  const size = outer.u16();
  if (size < SUMMARY_HEADER_SIZE) throw new WireError("malformed", `an SCSP record of ${size} bytes`);
  const reader = outer.section(size - 4);
  const [keySize, originatorSize] = [reader.u8(), reader.u8()];
  const isNull = (reader.u16() & NULL_RECORD) !== 0;
  const sequence = reader.u32() | 0;
  if (sequence < FIRST_SEQUENCE) throw new WireError("malformed", "the reserved CSA Sequence Number");
  const [key, originator] = [readText(reader, keySize), readText(reader, originatorSize)];
  const body = reader.remaining > 0 ? reader.buffer.subarray(reader.offset, reader.end) : undefined;
  return { key, originator, sequence, hops, isNull, body };
}

function writeRecord(writer: Writer, record: CsaRecord): void {
  writer.u16(record.hops ?? 1);
  writer.u16(sizeOf(record));
  writer.u8(record.key.length);
  writer.u8(record.originator.length);
  writer.u16(record.isNull ? NULL_RECORD : 0);
  writer.u32(record.sequence);
  writeText(writer, record.key);
  writeText(writer, record.originator);
  if (record.body) writer.bytes(record.body);
}

function readExtensions(reader: Reader): Extension[] {
  const extensions = new Map<string, Extension>();
  for (let type = reader.u16(); type !== ExtensionType.end; type = reader.u16()) {
    const value = reader.buffer.subarray(reader.offset + 2, reader.section(reader.u16()).end);
    // §B.3.2 allows one for each vendor.
    const kind = type === ExtensionType.vendorPrivate ? `vendor ${textOf(value, 0, 3)}` : String(type);
    if (extensions.has(kind)) throw new WireError("malformed", `SCSP extension ${type} is there twice`);
    extensions.set(kind, { type, value });
  }
  if (reader.u16() !== 0 || reader.remaining > 0)
    throw new WireError("malformed", "bytes follow the End Of Extensions");
  return [...extensions.values()];
}

/** Bodies and extensions point into `bytes`. */
export function readPacket(bytes: Uint8Array): Packet {
  const fixed = new Reader(bytes);
  const [version, type, size] = [fixed.u8(), fixed.u8(), fixed.u16()];
  const extensionsAt = fixed.u32() & 0xffff;
  if (version !== VERSION || type < TypeCode.ca || type > TypeCode.hello)
    throw new WireError("unsupported", `SCSP version ${version}, type ${type}`);
  if (size !== bytes.length)
    throw new WireError("malformed", `an SCSP packet of ${bytes.length} bytes says ${size}`);
  if (complement(sum(bytes, 0, size)) !== 0) throw new WireError("malformed", "the SCSP checksum is wrong");
  const reader = fixed.section(Math.max((extensionsAt || size) - fixed.offset, 0));
  const caSequence = type === TypeCode.ca ? reader.u32() : undefined;
  const hello =
    type === TypeCode.hello
      ? { interval: reader.u16(), deadFactor: reader.u16(), family: reader.u32() & 0xffff }
      : undefined;
  const [protocol, serverGroup, flags] = [reader.u16(), reader.u16(), reader.u32() & 0xffff];
  const [senderSize, receiverSize, count] = [reader.u8(), reader.u8(), reader.u16()];
  const sender = readText(reader, senderSize);
  const first = receiverSize > 0 ? [readText(reader, receiverSize)] : [];
  const receivers = hello ? [...first, ...reader.list(count, () => readText(reader, reader.u8()))] : first;
  const records = hello ? [] : reader.list(count, readRecord);
  if (reader.remaining > 0)
    throw new WireError("malformed", `${reader.remaining} bytes follow the SCSP records`);
  const extensions = extensionsAt ? readExtensions(fixed) : [];
  return { type, caSequence, hello, protocol, serverGroup, flags, sender, receivers, records, extensions };
}

/** `seal` may change the packet before its checksum is filled in. */
export function writePacket(writer: Writer, packet: Packet, seal?: () => void): void {
  const { hello, sender, records, extensions } = packet;
  const [receiver = "", ...others] = packet.receivers;
  const start = writer.offset;
  writer.u16((VERSION << 8) | packet.type);
  writer.zeros(6);
  if (packet.caSequence !== undefined) writer.u32(packet.caSequence);
  if (hello) for (const field of [hello.interval, hello.deadFactor, 0, hello.family]) writer.u16(field);
  for (const field of [packet.protocol, packet.serverGroup, 0, packet.flags ?? 0]) writer.u16(field);
  writer.u8(sender.length);
  writer.u8(receiver.length);
  writer.u16(hello ? others.length : records.length);
  writeText(writer, sender + receiver);
  for (const other of others) writeText(writer, String.fromCharCode(other.length) + other);
  for (const record of records) writeRecord(writer, record);
  if (extensions.length > 0) writer.patch16(start + 6, writer.offset - start);
  for (const { type, value } of extensions) {
    writer.u16(type);
    writer.u16(value.length);
    writer.bytes(value);
  }
  if (extensions.length > 0) writer.u32(ExtensionType.end);
  writer.patch16(start + 2, writer.offset - start);
  seal?.();
  writer.patch16(start + CHECKSUM_OFFSET, complement(sum(writer.buffer, start, writer.offset)));
}
