/** Splits a TCP packet of up to 64 kB, as the kernel hands it over with offload, into ordinary packets. */

import { byteAt, setU16, u16At } from "./bytes.ts";
import { complement } from "./checksum.ts";
import type { Packet } from "./ip-header.ts";
import { fixIpv4Checksum, IPV6_HEADER_SIZE, Protocol } from "./ip-header.ts";

/** Two views of the same bytes. */
export interface Memory {
  readonly bytes: Uint8Array;
  readonly view: DataView;
}

/**
 * A packet read from a tunnel device. With TCP offload it may hold the data of several TCP segments, and is
 * split into them when it is sent.
 */
export interface Outbound extends Packet {
  /** The payload size of each TCP segment, or 0 for an ordinary packet. */
  readonly segmentSize: number;
  /** Where the TCP header starts, from `start`. */
  readonly transportOffset: number;
  /** How many packets it will be, and the size of the largest. */
  readonly count: number;
  readonly largest: number;
}

export const Tcp = {
  sequence: 4,
  acknowledgement: 8,
  dataOffset: 12,
  flags: 13,
  checksum: 16,
  urgent: 18,
} as const;
export const TcpFlag = { fin: 1, push: 8, ack: 0x10, cwr: 0x80 } as const;

/**
 * The sum for the Internet checksum. It reads four bytes at a time, because this sum is most of the work of
 * forwarding a packet.
 */
export function sumOf(view: DataView, start: number, end: number): number {
  let total = 0;
  let at = start;
  for (; at + 16 <= end; at += 16) {
    total +=
      view.getUint32(at, true) +
      view.getUint32(at + 4, true) +
      view.getUint32(at + 8, true) +
      view.getUint32(at + 12, true);
  }
  for (; at + 2 <= end; at += 2) total += view.getUint16(at, true);
  if (at < end) total += view.getUint8(at);
  // The words were read little-endian. By RFC 1071 §2 it is enough to swap the bytes of the sum, and
  // multiplying by 256 does that once the sum is folded.
  return total * 256;
}

export function isIpv4(buffer: Uint8Array, start: number): boolean {
  return byteAt(buffer, start) >> 4 === 4;
}

export function tcpHeaderEnd(buffer: Uint8Array, tcp: number): number {
  return tcp + (byteAt(buffer, tcp + Tcp.dataOffset) >> 4) * 4;
}

export function pseudoHeader({ bytes, view }: Memory, start: number, tcpSize: number): number {
  return (
    (isIpv4(bytes, start) ? sumOf(view, start + 12, start + 20) : sumOf(view, start + 8, start + 40)) +
    Protocol.tcp +
    tcpSize
  );
}

export function setLength(bytes: Uint8Array, start: number, size: number): void {
  if (isIpv4(bytes, start)) {
    setU16(bytes, start + 2, size);
    fixIpv4Checksum(bytes, start);
  } else setU16(bytes, start + 4, size - IPV6_HEADER_SIZE);
}

/** Writes segment number `index` of `packet` as a complete IP packet, and returns its size. */
export function writeSegment(packet: Outbound, index: number, into: Memory, at: number): number {
  const { buffer, start, end, segmentSize, transportOffset, count } = packet;
  const { bytes, view } = into;
  if (segmentSize === 0) {
    bytes.set(buffer.subarray(start, end), at);
    return end - start;
  }
  const headers = tcpHeaderEnd(buffer, start + transportOffset) - start;
  const from = start + headers + index * segmentSize;
  const size = headers + Math.min(segmentSize, end - from);
  for (let i = 0; i < headers; i++) bytes[at + i] = byteAt(buffer, start + i);
  bytes.set(buffer.subarray(from, from + size - headers), at + headers);
  if (isIpv4(bytes, at)) setU16(bytes, at + 4, u16At(bytes, at + 4) + index);
  setLength(bytes, at, size);
  const tcp = at + transportOffset;
  const cleared = (index > 0 ? TcpFlag.cwr : 0) | (index < count - 1 ? TcpFlag.fin | TcpFlag.push : 0);
  view.setUint32(tcp + Tcp.sequence, view.getUint32(tcp + Tcp.sequence) + index * segmentSize);
  bytes[tcp + Tcp.flags] = byteAt(bytes, tcp + Tcp.flags) & ~cleared;
  setU16(bytes, tcp + Tcp.checksum, 0);
  setU16(
    bytes,
    tcp + Tcp.checksum,
    complement(pseudoHeader(into, at, at + size - tcp) + sumOf(view, tcp, at + size)),
  );
  return size;
}
