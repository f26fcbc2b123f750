/** The ICMP errors that an ITR sends to a host (RFC 792, RFC 1191, RFC 4443). */
import { byteAt, setU16, Writer } from "./bytes.ts";
import { complement, sum } from "./checksum.ts";
import { isMulticast, isUnicast } from "./ip.ts";
import {
  IPV4_HEADER_SIZE,
  IPV6_HEADER_SIZE,
  IPV6_MIN_MTU,
  type IpHeader,
  type Packet,
  Protocol,
} from "./ip-header.ts";
import { writeIpHeader } from "./udp.ts";

const ICMP_HEADER_SIZE = 8;
const IPV4_ERROR_SIZE = 576;
const ICMP_QUERIES = [0, 8, 13, 14];

/** Type and code, for IPv4 and then IPv6. */
const KINDS = {
  "too-big": [0x0304, 0x0200],
  unreachable: [0x0301, 0x0103],
  prohibited: [0x030d, 0x0101],
} as const;

export type IcmpKind = keyof typeof KINDS;

/** RFC 1812 §4.3.2.7: no error about an error, a later fragment or a multicast packet. */
function maySendError({ buffer, start }: Packet, header: IpHeader): boolean {
  const type = byteAt(buffer, start + header.headerSize);
  const isError = header.ipv4
    ? header.protocol === Protocol.icmp && !ICMP_QUERIES.includes(type)
    : header.protocol === Protocol.icmpv6 && type < 128;
  return (
    !isError &&
    (header.fragment & 0x1fff) === 0 &&
    isUnicast(header.source) &&
    !isMulticast(header.destination)
  );
}

/**
 * Builds the ICMP error about `packet`, if one may be sent. Its source is the packet's destination and not
 * this router, because the kernel drops a packet that arrives on a device from one of its own addresses.
 */
export function icmpError(kind: IcmpKind, packet: Packet, header: IpHeader, mtu = 0): Uint8Array | undefined {
  if (!maySendError(packet, header)) return undefined;
  const { ipv4, source, destination } = header;
  const start = ipv4 ? IPV4_HEADER_SIZE : IPV6_HEADER_SIZE;
  const quoted = Math.min(
    packet.end - packet.start,
    (ipv4 ? IPV4_ERROR_SIZE : IPV6_MIN_MTU) - start - ICMP_HEADER_SIZE,
  );
  const size = ICMP_HEADER_SIZE + quoted;
  const writer = new Writer(new Uint8Array(start + size));
  writeIpHeader(writer, destination, source, ipv4 ? Protocol.icmp : Protocol.icmpv6, () => {
    writer.u32(KINDS[kind][ipv4 ? 0 : 1] << 16);
    writer.u32(mtu);
    writer.bytes(packet.buffer.subarray(packet.start, packet.start + quoted));
  });
  const { buffer } = writer;
  const pseudoHeader = ipv4 ? 0 : sum(buffer, 8, IPV6_HEADER_SIZE) + size + Protocol.icmpv6;
  setU16(buffer, start + 2, complement(pseudoHeader + sum(buffer, start, buffer.length)));
  return buffer;
}
