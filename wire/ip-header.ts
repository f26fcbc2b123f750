/** The header of a forwarded IP packet, read and changed in place. */
import { byteAt, copyBytes, setU16, spread, u16At, WireError } from "./bytes.ts";
import { complement, sum } from "./checksum.ts";
import type { Ip } from "./ip.ts";

export const Protocol = { icmp: 1, tcp: 6, udp: 17, icmpv6: 58, sctp: 132 } as const;
export const IPV4_HEADER_SIZE = 20;
export const IPV6_HEADER_SIZE = 40;
export const IPV6_MIN_MTU = 1280;

const Ecn = { notEct: 0, ect1: 1, ect0: 2, congestion: 3 } as const;

/** An IP packet in a buffer that its owner will reuse. Copy the bytes to keep them. */
export interface Packet {
  readonly buffer: Uint8Array;
  readonly start: number;
  readonly end: number;
}

export interface IpHeader {
  readonly ipv4: boolean;
  /** Without IPv6 extension headers. */
  readonly headerSize: number;
  /** The packet's size as the header gives it. */
  readonly size: number;
  readonly source: Ip;
  readonly destination: Ip;
  readonly protocol: number;
  readonly ttl: number;
  /** The DSCP and the ECN bits. */
  readonly tos: number;
  /** The IPv4 offset and more-fragments bit; 0 for a whole packet. */
  readonly fragment: number;
  readonly mayFragment: boolean;
}

export function readIpHeader({ buffer, start, end }: Packet): IpHeader {
  const version = byteAt(buffer, start) >> 4;
  const ipv4 = version === 4;
  const headerSize = ipv4 ? (byteAt(buffer, start) & 0xf) * 4 : IPV6_HEADER_SIZE;
  if (end > start && !ipv4 && version !== 6)
    throw new WireError("malformed", `IP version ${version} in a data packet`);
  if (end - start < headerSize)
    throw new WireError("truncated", "truncated: a data packet has no whole IP header");
  const size = ipv4 ? u16At(buffer, start + 2) : IPV6_HEADER_SIZE + u16At(buffer, start + 4);
  if (headerSize < IPV4_HEADER_SIZE || size < headerSize)
    throw new WireError("malformed", "an IPv4 header with impossible lengths");
  const addresses = start + (ipv4 ? 12 : 8);
  const addressSize = ipv4 ? 4 : 16;
  return {
    ipv4,
    headerSize,
    size,
    source: copyBytes(buffer, addresses, addresses + addressSize),
    destination: copyBytes(buffer, addresses + addressSize, addresses + 2 * addressSize),
    protocol: byteAt(buffer, start + (ipv4 ? 9 : 6)),
    ttl: byteAt(buffer, start + (ipv4 ? 8 : 7)),
    tos: ipv4 ? byteAt(buffer, start + 1) : (u16At(buffer, start) >> 4) & 0xff,
    fragment: ipv4 ? u16At(buffer, start + 6) & 0x3fff : 0,
    mayFragment: ipv4 && (byteAt(buffer, start + 6) & 0x40) === 0,
  };
}

/**
 * A hash that is the same for every packet of a flow (RFC 9300 §12). Ports are left out for fragments, since
 * only the first fragment has them.
 */
export function flowHash({ buffer, start }: Packet, header: IpHeader, seed: number): number {
  const { ipv4, protocol, headerSize, fragment, size } = header;
  const addresses = spread(buffer, start + (ipv4 ? 12 : 8), start + (ipv4 ? 20 : 40), seed ^ protocol);
  const hasPorts = protocol === Protocol.tcp || protocol === Protocol.udp || protocol === Protocol.sctp;
  const ports = start + headerSize;
  const hash =
    hasPorts && fragment === 0 && size >= headerSize + 4
      ? spread(buffer, ports, ports + 4, addresses)
      : addresses;
  // FNV leaves the high bits poorly mixed, and they choose the locator.
  return Math.imul(hash, 0x9e3779b1) >>> 0;
}

export function fixIpv4Checksum(buffer: Uint8Array, start: number): void {
  setU16(buffer, start + 10, 0);
  setU16(buffer, start + 10, complement(sum(buffer, start, start + (byteAt(buffer, start) & 0xf) * 4)));
}

export function hasGoodIpChecksum({ buffer, start }: Packet, { ipv4, headerSize }: IpHeader): boolean {
  return !ipv4 || complement(sum(buffer, start, start + headerSize)) === 0;
}

/**
 * The TOS byte after decapsulation: the outer DSCP, with the ECN bits of RFC 6040 §4.2. Undefined if the
 * outer header reports congestion and the inner packet does not support ECN, so that it must be dropped.
 */
function combinedTos(inner: number, outer: number): number | undefined {
  const [innerEcn, outerEcn] = [inner & 3, outer & 3];
  if (innerEcn === Ecn.notEct) return outerEcn === Ecn.congestion ? undefined : outer & 0xfc;
  const outerWins = outerEcn === Ecn.congestion || (outerEcn === Ecn.ect1 && innerEcn === Ecn.ect0);
  return (outer & 0xfc) | (outerWins ? outerEcn : innerEcn);
}

/**
 * RFC 9300 §5.3: updates the inner TTL, DSCP and ECN bits from the outer header. Returns false if the packet
 * must be dropped.
 */
export function inheritOuter(
  { buffer, start }: Packet,
  header: IpHeader,
  outerTtl: number,
  outerTos: number,
): boolean {
  const tos = combinedTos(header.tos, outerTos);
  const ttl = Math.min(header.ttl, outerTtl);
  if (tos === undefined) return false;
  if (tos === header.tos && ttl === header.ttl) return true;
  if (header.ipv4) {
    buffer[start + 1] = tos;
    buffer[start + 8] = ttl;
    fixIpv4Checksum(buffer, start);
  } else {
    setU16(buffer, start, (u16At(buffer, start) & 0xf00f) | (tos << 4));
    buffer[start + 7] = ttl;
  }
  return true;
}

/**
 * Splits an IPv4 packet without options into fragments of about equal size, each at most `mtu` bytes
 * (RFC 9300 §7.1).
 */
export function fragmentIpv4({ buffer, start, end }: Packet, header: IpHeader, mtu: number): Uint8Array[] {
  const payload = end - start - IPV4_HEADER_SIZE;
  const count = Math.ceil(payload / ((mtu - IPV4_HEADER_SIZE) & ~7));
  const each = Math.ceil(payload / count / 8) * 8;
  const fragments: Uint8Array[] = [];
  for (let offset = 0; offset < payload; offset += each) {
    const size = Math.min(each, payload - offset);
    const piece = new Uint8Array(IPV4_HEADER_SIZE + size);
    const from = start + IPV4_HEADER_SIZE + offset;
    piece.set(buffer.subarray(start, start + IPV4_HEADER_SIZE));
    piece.set(buffer.subarray(from, from + size), IPV4_HEADER_SIZE);
    setU16(piece, 2, piece.length);
    setU16(piece, 6, (header.fragment + offset / 8) | (offset + size < payload ? 0x2000 : 0));
    fixIpv4Checksum(piece, 0);
    fragments.push(piece);
  }
  return fragments;
}
