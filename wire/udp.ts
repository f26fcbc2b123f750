/** The IP and UDP headers inside an ECM, a data packet or a capture. */

import { byteAt, type Reader, u16At, WireError, type Writer } from "./bytes.ts";
import { complement, sum } from "./checksum.ts";
import type { Endpoint, Ip } from "./ip.ts";

export const UDP = 17;
const UDP_HEADER_SIZE = 8;
const HOP_LIMIT = 64;
const IPV6_FRAGMENT = 44;
const IPV6_OPTIONS = [0, 43, 60];

export interface IpPacket {
  readonly source: Ip;
  readonly destination: Ip;
  readonly protocol: number;
  readonly fragment?: { readonly id: number; readonly offset: number; readonly more: boolean } | undefined;
  /** How many bytes of payload the header announces and the buffer lacks. */
  readonly missing: number;
  readonly payload: Reader;
}

export interface UdpDatagram {
  readonly sourcePort: number;
  readonly destinationPort: number;
  readonly payload: Reader;
}

/** The size of the IP and UDP headers for an address of this family. */
export function udpOverhead(ip: Ip): number {
  return (ip.length === 4 ? 20 : 40) + UDP_HEADER_SIZE;
}

function readIpv4(reader: Reader): IpPacket {
  const headerSize = (reader.u16() >> 6) & 0x3c;
  const size = reader.u16() - headerSize;
  if (headerSize < 20 || size < 0) throw new WireError("malformed", "an IPv4 header with impossible lengths");
  const id = reader.u16();
  const position = reader.u16() & 0x3fff;
  const protocol = (reader.u32() >> 16) & 0xff;
  const source = reader.bytes(4);
  const destination = reader.bytes(4);
  reader.skip(headerSize - 20);
  const fragment = position ? { id, offset: (position & 0x1fff) * 8, more: position > 0x1fff } : undefined;
  const missing = Math.max(size - reader.remaining, 0);
  return { source, destination, protocol, fragment, missing, payload: reader.section(size - missing) };
}

function readIpv6(reader: Reader): IpPacket {
  reader.skip(4);
  const size = reader.u16();
  let protocol = reader.u16() >> 8;
  const source = reader.bytes(16);
  const destination = reader.bytes(16);
  const missing = Math.max(size - reader.remaining, 0);
  const payload = reader.section(size - missing);
  while (IPV6_OPTIONS.includes(protocol)) {
    protocol = payload.u8();
    payload.skip(payload.u8() * 8 + 6);
  }
  if (protocol !== IPV6_FRAGMENT) return { source, destination, protocol, missing, payload };
  protocol = payload.u16() >> 8;
  const position = payload.u16();
  const fragment = { id: payload.u32(), offset: position & 0xfff8, more: (position & 1) !== 0 };
  return { source, destination, protocol, fragment, missing, payload };
}

export function readIpPacket(reader: Reader): IpPacket {
  if (reader.remaining === 0) throw new WireError("truncated", "truncated: the IP header is missing");
  const version = byteAt(reader.buffer, reader.offset) >> 4;
  if (version === 4) return readIpv4(reader);
  if (version === 6) return readIpv6(reader);
  throw new WireError("malformed", `IP version ${version} where 4 or 6 was expected`);
}

export function readUdp(reader: Reader): UdpDatagram {
  const sourcePort = reader.u16();
  const destinationPort = reader.u16();
  const size = reader.u16() - UDP_HEADER_SIZE;
  reader.skip(2);
  if (size < 0) throw new WireError("malformed", "a UDP length shorter than its header");
  return { sourcePort, destinationPort, payload: reader.section(size) };
}

function udpChecksum(source: Ip, destination: Ip, buffer: Uint8Array, start: number, end: number): number {
  const addresses = sum(source, 0, source.length) + sum(destination, 0, destination.length);
  return complement(addresses + UDP + (end - start) + sum(buffer, start, end));
}

/** Reads the UDP datagram in an encapsulated packet. Throws if it is truncated, a fragment or not UDP. */
export function readInnerUdp(packet: IpPacket): UdpDatagram {
  if (packet.missing > 0) {
    throw new WireError("truncated", `truncated: the inner packet lacks ${packet.missing} bytes`);
  }
  if (packet.protocol !== UDP || packet.fragment) {
    throw new WireError("unsupported", "the inner packet is not a whole UDP datagram");
  }
  return readUdp(packet.payload);
}

/**
 * Whether a datagram's checksum is correct, or zero, which means that it has none. Call this before reading
 * from the payload.
 */
export function hasGoodChecksum(packet: IpPacket, { payload }: UdpDatagram): boolean {
  const { buffer, offset, end } = payload;
  if (u16At(buffer, offset - 2) === 0) return true;
  return udpChecksum(packet.source, packet.destination, buffer, offset - UDP_HEADER_SIZE, end) === 0;
}

/** Writes an IP header around what `writePayload` writes. Both ends are of one family. */
export function writeIpHeader(
  writer: Writer,
  from: Ip,
  to: Ip,
  protocol: number,
  writePayload: () => void,
): void {
  const start = writer.offset;
  const ipv4 = to.length === 4;
  writer.u32(ipv4 ? 0x45000000 : 0x60000000);
  writer.u32(ipv4 ? 0 : (protocol << 8) | HOP_LIMIT);
  if (ipv4) writer.u32((HOP_LIMIT << 24) | (protocol << 16));
  writer.bytes(from);
  writer.bytes(to);
  const payload = writer.offset;
  writePayload();
  if (ipv4) {
    writer.patch16(start + 2, writer.offset - start);
    writer.patch16(start + 10, complement(sum(writer.buffer, start, payload)));
  } else writer.patch16(start + 4, writer.offset - payload);
}

export function writeUdp(writer: Writer, from: Endpoint, to: Endpoint, writePayload: () => void): void {
  writeIpHeader(writer, from.ip, to.ip, UDP, () => {
    const start = writer.offset;
    writer.u16(from.port);
    writer.u16(to.port);
    writer.u32(0);
    writePayload();
    writer.patch16(start + 4, writer.offset - start);
    writer.patch16(start + 6, udpChecksum(from.ip, to.ip, writer.buffer, start, writer.offset) || 0xffff);
  });
}
