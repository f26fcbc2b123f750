/**
 * Addresses as LISP messages carry them: an Address Family Identifier (AFI) and then the address, which may
 * be an LCAF (RFC 8060).
 *
 *   bytes   2    0, 4, 16 or 6
 *        | AFI |    address    |
 *   bytes    2       n      1
 *        | AFI=17 | name | NUL |
 *   bytes      2       1     1      1        1        2      Length
 *        | AFI=16387 | - | Flags | Type | by type | Length |  body  |
 *
 * The first form is for no address, IPv4, IPv6 and a MAC address. The body of an AFI-List LCAF is a run of
 * addresses, and that of a replication list (RLE) is a run of these entries:
 *
 *   bytes  3     1            n
 *        | - | Level | AFI and address |
 *
 * Any other LCAF's body is kept as bytes. eid-codec.ts reads those that hold an EID.
 */
import { byteAt, type Reader, u16At, WireError, type Writer } from "./bytes.ts";
import type { Ip } from "./ip.ts";

export const Afi = { none: 0, ipv4: 1, ipv6: 2, mac: 6, name: 17, lcaf: 16387, mac48: 16389 } as const;
export const LcafType = { afiList: 1, instanceId: 2, multicastInfo: 9, rle: 13 } as const;

const MAX_NESTING = 4;
/** RFC 8378 §5.1.2: the level of a receiver in a replication list. */
export const RECEIVER_LEVEL = 128;

export interface RleEntry {
  readonly level: number;
  readonly address: Address;
  /** The router's name, which lispers.net writes after the entry's address. */
  readonly name?: Uint8Array;
}

/** An LCAF whose body is not interpreted. `head` is its first four bytes, the third of which is the type. */
export interface OpaqueLcaf {
  readonly kind: "lcaf";
  readonly head: number;
  readonly body: Uint8Array;
  /** It arrived with the two extra bytes that lispers.net adds; see `isPaddedMulticastInfo`. */
  readonly padded?: true;
}

/** An AFI-encoded address as it stands in a locator (RFC 8060). */
export type Address =
  | { readonly kind: "none" }
  | { readonly kind: "ip" | "mac" | "name"; readonly bytes: Uint8Array }
  | { readonly kind: "list"; readonly addresses: readonly Address[] }
  | { readonly kind: "rle"; readonly entries: readonly RleEntry[] }
  | OpaqueLcaf;

export const NO_ADDRESS: Address = { kind: "none" };

export function ipAddress(ip: Ip): Address {
  return { kind: "ip", bytes: ip };
}

export function lcafType(head: number): number {
  return (head >>> 8) & 0xff;
}

function readName(reader: Reader): Uint8Array {
  let end = reader.offset;
  while (end < reader.end && byteAt(reader.buffer, end) !== 0) end++;
  if (end === reader.end) throw new WireError("truncated", "truncated: a name has no final NUL");
  const name = reader.bytes(end - reader.offset);
  reader.skip(1);
  return name;
}

function readRleEntry(reader: Reader, depth: number): RleEntry {
  const level = reader.u32() & 0xff;
  const address = readAddress(reader, depth);
  // The next entry would begin with reserved zeros, so AFI 17 here can only be a name.
  if (reader.remaining < 3 || u16At(reader.buffer, reader.offset) !== Afi.name) return { level, address };
  reader.skip(2);
  return { level, address, name: readName(reader) };
}

function readAll<T>(reader: Reader, read: (reader: Reader, depth: number) => T, depth: number): T[] {
  const items: T[] = [];
  while (reader.remaining > 0) items.push(read(reader, depth));
  return items;
}

/**
 * lispers.net puts two extra bytes before a Multicast Info LCAF's Instance ID, and does not count them in its
 * length. That form is recognised by the AFIs of the source and the group: both come two bytes later than
 * they can in a well-formed LCAF of that length.
 */
function isPaddedMulticastInfo({ buffer, offset, remaining }: Reader, size: number): boolean {
  const addressSize = (size - 12) / 2;
  const afi = addressSize === 4 ? Afi.ipv4 : addressSize === 16 ? Afi.ipv6 : undefined;
  const afisAt = (at: number): boolean =>
    u16At(buffer, at) === afi && u16At(buffer, at + 2 + addressSize) === afi;
  return remaining >= size + 2 && !afisAt(offset + 8) && afisAt(offset + 10);
}

function readLcaf(reader: Reader, depth: number): Address {
  if (depth >= MAX_NESTING)
    throw new WireError("malformed", `LCAFs are nested more than ${MAX_NESTING} deep`);
  const head = reader.u32();
  const size = reader.u16();
  const padded = lcafType(head) === LcafType.multicastInfo && isPaddedMulticastInfo(reader, size);
  if (padded) reader.skip(2);
  const body = reader.section(size);
  switch (lcafType(head)) {
    case LcafType.afiList:
      return { kind: "list", addresses: readAll(body, readAddress, depth + 1) };
    case LcafType.rle:
      return { kind: "rle", entries: readAll(body, readRleEntry, depth + 1) };
    default:
      return { kind: "lcaf", head, body: body.bytes(body.remaining), ...(padded && { padded }) };
  }
}

export function readAddress(reader: Reader, depth = 0): Address {
  const afi = reader.u16();
  switch (afi) {
    case Afi.none:
      return NO_ADDRESS;
    case Afi.ipv4:
      return ipAddress(reader.bytes(4));
    case Afi.ipv6:
      return ipAddress(reader.bytes(16));
    case Afi.mac:
    case Afi.mac48:
      return { kind: "mac", bytes: reader.bytes(6) };
    case Afi.name:
      return { kind: "name", bytes: readName(reader) };
    case Afi.lcaf:
      return readLcaf(reader, depth);
    default:
      // RFC 9301 §5.1: its length is unknown, so nothing after it can be read.
      throw new WireError("unknown-afi", `unknown address family (AFI) ${afi}`);
  }
}

/** Writes an LCAF's header and returns the offset of its body, from which `endLcaf` sets the length. */
export function beginLcaf(writer: Writer, head: number): number {
  writer.u16(Afi.lcaf);
  writer.u32(head);
  writer.u16(0);
  return writer.offset;
}

export function endLcaf(writer: Writer, mark: number, uncounted = 0): void {
  writer.patch16(mark - 2, writer.offset - mark - uncounted);
}

export function writeIp(writer: Writer, ip: Ip): void {
  writer.u16(ip.length === 4 ? Afi.ipv4 : Afi.ipv6);
  writer.bytes(ip);
}

function writeRleEntry(writer: Writer, entry: RleEntry): void {
  writer.u32(entry.level);
  writeAddress(writer, entry.address);
  if (entry.name) writeAddress(writer, { kind: "name", bytes: entry.name });
}

export function writeAddress(writer: Writer, address: Address): void {
  switch (address.kind) {
    case "none":
      writer.u16(Afi.none);
      break;
    case "ip":
      writeIp(writer, address.bytes);
      break;
    case "mac":
      writer.u16(Afi.mac);
      writer.bytes(address.bytes);
      break;
    case "name":
      writer.u16(Afi.name);
      writer.bytes(address.bytes);
      writer.u8(0);
      break;
    case "list": {
      const mark = beginLcaf(writer, LcafType.afiList << 8);
      for (const item of address.addresses) writeAddress(writer, item);
      endLcaf(writer, mark);
      break;
    }
    case "rle": {
      const mark = beginLcaf(writer, LcafType.rle << 8);
      for (const entry of address.entries) writeRleEntry(writer, entry);
      endLcaf(writer, mark);
      break;
    }
    case "lcaf": {
      const mark = beginLcaf(writer, address.head);
      writer.bytes(address.body);
      endLcaf(writer, mark);
    }
  }
}

/** The IP address that a locator stands for: itself, or the first in an AFI-List. */
export function ipOf(address: Address): Ip | undefined {
  if (address.kind === "ip") return address.bytes;
  return address.kind === "list" ? address.addresses.map(ipOf).find(Boolean) : undefined;
}

/** The entries of an RLE, also where it is wrapped in an AFI-List. */
export function rleEntriesOf(address: Address): readonly RleEntry[] {
  if (address.kind === "rle") return address.entries;
  return address.kind === "list" ? address.addresses.flatMap(rleEntriesOf) : [];
}
