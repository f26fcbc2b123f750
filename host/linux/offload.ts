/** TCP offload: the kernel hands over, and takes back, up to 64 kB of one flow as a single packet. */
import { byteAt, setU16, u16At } from "../../wire/bytes.ts";
import { complement } from "../../wire/checksum.ts";
import {
  fixIpv4Checksum,
  IPV4_HEADER_SIZE,
  IPV6_HEADER_SIZE,
  type Packet,
  Protocol,
} from "../../wire/ip-header.ts";
import type { Outbound } from "../tunnels.ts";
import type { Pinned } from "./libc.ts";

/** `struct virtio_net_hdr`, which precedes each packet on the device. */
export const VNET_HEADER_SIZE = 10;
export const Vnet = {
  flags: 0,
  gsoType: 1,
  headerSize: 2,
  segmentSize: 4,
  checksumStart: 6,
  checksumOffset: 8,
} as const;
export const NEEDS_CHECKSUM = 1;
const GsoType = { tcp4: 1, tcp6: 4 } as const;

const Tcp = { sequence: 4, acknowledgement: 8, dataOffset: 12, flags: 13, checksum: 16, urgent: 18 } as const;
const TcpFlag = { fin: 1, push: 8, ack: 0x10, cwr: 0x80 } as const;
const MAX_PACKET = 65_535;

/** The sum of the Internet checksum, four bytes at a time: this is most of what a tunnel computes. */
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
  // RFC 1071 §2: the sum of swapped words is the swapped sum.
  return total * 256;
}

function isIpv4(buffer: Uint8Array, start: number): boolean {
  return byteAt(buffer, start) >> 4 === 4;
}

export function tcpHeaderEnd(buffer: Uint8Array, tcp: number): number {
  return tcp + (byteAt(buffer, tcp + Tcp.dataOffset) >> 4) * 4;
}

function pseudoHeader({ bytes, view }: Pinned, start: number, tcpSize: number): number {
  return (
    (isIpv4(bytes, start) ? sumOf(view, start + 12, start + 20) : sumOf(view, start + 8, start + 40)) +
    Protocol.tcp +
    tcpSize
  );
}

function setLength(bytes: Uint8Array, start: number, size: number): void {
  if (isIpv4(bytes, start)) {
    setU16(bytes, start + 2, size);
    fixIpv4Checksum(bytes, start);
  } else setU16(bytes, start + 4, size - IPV6_HEADER_SIZE);
}

/** Writes the packet that is number `index` of those that `packet` stands for, and returns its size. */
export function writeSegment(packet: Outbound, index: number, into: Pinned, at: number): number {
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

/** Where the TCP header is in a packet that may be joined to others: plain data, with a plain IP header. */
function joinableTcp({ buffer, start, end }: Packet): number | undefined {
  const ipv4 = isIpv4(buffer, start);
  const plain = ipv4
    ? buffer[start] === 0x45 && buffer[start + 9] === Protocol.tcp && u16At(buffer, start + 6) === 0x4000
    : buffer[start + 6] === Protocol.tcp;
  const offset = ipv4 ? IPV4_HEADER_SIZE : IPV6_HEADER_SIZE;
  const headerEnd = tcpHeaderEnd(buffer, start + offset);
  const data = (byteAt(buffer, start + offset + Tcp.flags) & ~TcpFlag.push) === TcpFlag.ack;
  return plain && data && headerEnd >= start + offset + 20 && headerEnd < end ? offset : undefined;
}

/** Joins consecutive segments of a TCP flow on their way to a device. */
export class Coalescer {
  /** The bytes held after the vnet header, and of those, the IP and TCP headers. */
  private size = 0;
  private headers = 0;
  private tcp = 0;
  private segmentSize = 0;
  private view: DataView | undefined;

  /** `write` sends the first `size` bytes of `memory`. */
  constructor(
    private readonly memory: Pinned,
    private readonly write: (size: number) => void,
  ) {}

  add(packet: Packet): void {
    const { buffer, start, end } = packet;
    const tcp = joinableTcp(packet);
    // A joined packet gets a new checksum, so a damaged segment must go alone for its receiver to refuse.
    const joinable = tcp !== undefined && this.isIntact(packet, tcp);
    if (joinable && this.continues(packet, tcp)) {
      this.memory.bytes.set(buffer.subarray(start + this.headers, end), VNET_HEADER_SIZE + this.size);
      this.size += end - start - this.headers;
    } else {
      this.flush();
      this.memory.bytes.set(buffer.subarray(start, end), VNET_HEADER_SIZE);
      this.size = end - start;
      this.tcp = tcp ?? 0;
      this.headers = joinable ? tcpHeaderEnd(buffer, start + tcp) - start : this.size;
      this.segmentSize = this.size - this.headers;
    }
    const flags = byteAt(buffer, start + this.tcp + Tcp.flags);
    if (joinable) this.memory.bytes[VNET_HEADER_SIZE + this.tcp + Tcp.flags] = flags;
    if (!joinable || flags & TcpFlag.push || end - start - this.headers < this.segmentSize) this.flush();
  }

  flush(): void {
    const { size, headers, segmentSize } = this;
    if (size === 0) return;
    const { bytes, view } = this.memory;
    bytes.fill(0, 0, VNET_HEADER_SIZE);
    if (size > headers + segmentSize) {
      bytes[Vnet.flags] = NEEDS_CHECKSUM;
      bytes[Vnet.gsoType] = isIpv4(bytes, VNET_HEADER_SIZE) ? GsoType.tcp4 : GsoType.tcp6;
      view.setUint16(Vnet.headerSize, headers, true);
      view.setUint16(Vnet.segmentSize, segmentSize, true);
      view.setUint16(Vnet.checksumStart, this.tcp, true);
      view.setUint16(Vnet.checksumOffset, Tcp.checksum, true);
      setLength(bytes, VNET_HEADER_SIZE, size);
      const partial = 0xffff - complement(pseudoHeader(this.memory, VNET_HEADER_SIZE, size - this.tcp));
      setU16(bytes, VNET_HEADER_SIZE + this.tcp + Tcp.checksum, partial);
    }
    this.size = 0;
    this.write(VNET_HEADER_SIZE + size);
  }

  private viewOf(bytes: Uint8Array): DataView {
    if (this.view?.buffer !== bytes.buffer || this.view.byteOffset !== bytes.byteOffset) {
      this.view = new DataView(bytes.buffer, bytes.byteOffset);
    }
    return this.view;
  }

  private isIntact({ buffer: bytes, start, end }: Packet, tcp: number): boolean {
    const view = this.viewOf(bytes);
    return (
      complement(
        pseudoHeader({ bytes, view, address: 0 }, start, end - start - tcp) + sumOf(view, start + tcp, end),
      ) === 0
    );
  }

  /** Whether the packet is the next of the flow that is held, with headers alike but for lengths, checksums and PSH. */
  private continues({ buffer, start, end }: Packet, tcp: number): boolean {
    const { bytes, view } = this.memory;
    const payload = end - start - this.headers;
    if (this.size === 0 || tcp !== this.tcp || payload > this.segmentSize || this.size + payload > MAX_PACKET)
      return false;
    const alike = (from: number, to: number): boolean => {
      for (let i = from; i < to; i++) if (buffer[start + i] !== bytes[VNET_HEADER_SIZE + i]) return false;
      return true;
    };
    const next = (view.getUint32(VNET_HEADER_SIZE + tcp + Tcp.sequence) + this.size - this.headers) >>> 0;
    const sameIp =
      tcp === IPV4_HEADER_SIZE ? alike(0, 2) && alike(6, 10) && alike(12, tcp) : alike(0, 4) && alike(6, tcp);
    return (
      sameIp &&
      this.viewOf(buffer).getUint32(start + tcp + Tcp.sequence) === next &&
      alike(tcp, tcp + Tcp.sequence) &&
      alike(tcp + Tcp.acknowledgement, tcp + Tcp.flags) &&
      alike(tcp + Tcp.flags + 1, tcp + Tcp.checksum) &&
      alike(tcp + Tcp.urgent, this.headers)
    );
  }
}
