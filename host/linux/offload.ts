/** TCP offload: the kernel hands over, and takes back, up to 64 kB of one flow as a single packet. */

import { byteAt, setU16, u16At } from "../../wire/bytes.ts";
import { complement } from "../../wire/checksum.ts";
import { IPV4_HEADER_SIZE, IPV6_HEADER_SIZE, type Packet, Protocol } from "../../wire/ip-header.ts";
import { isIpv4, pseudoHeader, setLength, sumOf, Tcp, TcpFlag, tcpHeaderEnd } from "../../wire/segment.ts";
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

const MAX_PACKET = 65_535;

/**
 * The offset of the TCP header if the packet may be joined to others, and otherwise undefined. It must carry
 * data, have no flags but ACK and PSH, and have no IP options or extension headers. In IPv4, DF must be set.
 */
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
  /**
   * The size of the packet being held, without the vnet header. `headers` is that of its IP and TCP headers.
   */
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
    // A joined packet gets a new checksum, which would hide damage. So a segment with a wrong checksum is
    // delivered alone, and its receiver discards it.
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
      complement(pseudoHeader({ bytes, view }, start, end - start - tcp) + sumOf(view, start + tcp, end)) ===
      0
    );
  }

  /**
   * Whether the packet is the next segment of the flow being held. Its headers must be the same, apart from
   * the lengths, the IPv4 ID, the sequence number, the checksums and PSH.
   */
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
