/** Data packets, and what the data plane does with their headers. */
import { equal, ok } from "node:assert";
import type { Pinned } from "../../../host/linux/libc.ts";
import { Coalescer, VNET_HEADER_SIZE } from "../../../host/linux/offload.ts";
import { Reader, sameBytes, u16At, WireError } from "../../../wire/bytes.ts";
import { DATA_HEADER_SIZE, readDataHeader } from "../../../wire/data-header.ts";
import { icmpError } from "../../../wire/icmp.ts";
import {
  flowHash,
  fragmentIpv4,
  hasGoodIpChecksum,
  IPV4_HEADER_SIZE,
  IPV6_MIN_MTU,
  type IpHeader,
  inheritOuter,
  type Packet,
  Protocol,
  readIpHeader,
} from "../../../wire/ip-header.ts";
import { tcpHeaderEnd, writeSegment } from "../../../wire/segment.ts";
import { hasGoodChecksum, readInnerUdp, readIpPacket } from "../../../wire/udp.ts";
import { encapsulated, packetsBetween, tcpPacket } from "../packets.ts";
import { attempt, checker, type Parser } from "../parser.ts";
import { assertSame } from "../same.ts";
import { sealData, sealIp } from "../seal.ts";

const ENDS = [
  ["10.1.0.2", "10.2.0.2"],
  ["2001:db8:1::2", "2001:db8:2::2"],
] as const;
const SMALL_MTU = 576;

const packets = (): Uint8Array[] => ENDS.flatMap(([source, to]) => packetsBetween(source, to));
const whole = (buffer: Uint8Array): Packet => ({ buffer, start: 0, end: buffer.length });

function assertWellFormed(bytes: Uint8Array, limit: number): void {
  const header = readIpHeader(whole(bytes));
  ok(header.size === bytes.length && header.size <= limit, `it made a packet of ${bytes.length} bytes`);
  ok(hasGoodIpChecksum(whole(bytes), header), "it made a packet with a wrong checksum");
}

function verifyForwarding(header: IpHeader, input: Uint8Array): void {
  const packet = whole(input.slice());
  flowHash(packet, header, 0);
  const error = icmpError("too-big", packet, header, SMALL_MTU);
  if (error) assertWellFormed(error, IPV6_MIN_MTU);
  if (header.size !== input.length || !hasGoodIpChecksum(packet, header)) return;
  if (header.headerSize === IPV4_HEADER_SIZE && header.size > SMALL_MTU)
    for (const fragment of fragmentIpv4(packet, header, SMALL_MTU)) assertWellFormed(fragment, SMALL_MTU);
  if (inheritOuter(packet, header, 9, input.length & 0xff)) assertWellFormed(packet.buffer, input.length);
}

const ipHeader: Parser = {
  name: "ip-icmp",
  share: 600,
  samples: packets,
  repair: (input) => sealIp(input),
  check: checker(WireError, (input) => readIpHeader(whole(input)), verifyForwarding),
};

const HEADERS = [
  {},
  { iid: 7 },
  { nonce: 5, locatorStatusBits: 3 },
  { versions: { source: 1, destination: 2 } },
];

const data: Parser = {
  name: "data-udp",
  share: 700,
  samples: () => HEADERS.flatMap((header) => packets().map((packet) => encapsulated(header, packet))),
  repair: (input) => sealData(input),
  check: checker(
    WireError,
    (input) => {
      const reader = new Reader(input);
      const [header, packet] = [readDataHeader(reader), readIpPacket(reader)];
      return { header, packet, udp: readInnerUdp(packet) };
    },
    ({ header, packet, udp }, input) => {
      hasGoodChecksum(packet, udp);
      ok(udp.payload.end <= input.length, "the payload reaches past the packet");
      assertSame(readDataHeader(new Reader(encapsulated(header, new Uint8Array()))), header);
      const other = readIpHeader({ buffer: input, start: DATA_HEADER_SIZE, end: input.length });
      ok(sameBytes(other.destination, packet.destination), "the two readers of IP headers disagree");
    },
  ),
};

function pinned(size: number): Pinned {
  const bytes = new Uint8Array(size);
  return { bytes, view: new DataView(bytes.buffer), address: 0 };
}

const [joined, cut] = [pinned(VNET_HEADER_SIZE + 0x10000), pinned(0x10000)];

/** Splits at each packet's own length, and stops where the decapsulator would drop one. */
function splitTrain(train: Uint8Array): Uint8Array[] {
  const found: Uint8Array[] = [];
  for (let rest = train; ; ) {
    const size = attempt(WireError, () => readIpHeader(whole(rest)).size);
    if (size === undefined || size > rest.length) return found;
    found.push(rest.subarray(0, size));
    rest = rest.subarray(size);
  }
}

/** What the kernel would make of a write to the device. */
function segmentsWritten(end: number): Uint8Array[] {
  const { bytes: buffer, view } = joined;
  const [segmentSize, transportOffset] = [view.getUint16(4, true), view.getUint16(6, true)];
  const start = VNET_HEADER_SIZE;
  const payload = end - tcpHeaderEnd(buffer, start + transportOffset);
  const count = segmentSize === 0 ? 1 : Math.ceil(payload / segmentSize);
  const packet = { buffer, start, end, segmentSize, transportOffset, count, largest: end };
  return Array.from({ length: count }, (_, n) => cut.bytes.slice(0, writeSegment(packet, n, cut, 0)));
}

/** Joining renumbers IPv4 packets, and a TCP checksum of zero has two forms. */
function comparable(packet: Uint8Array): Uint8Array {
  const { ipv4, protocol, headerSize } = readIpHeader(whole(packet));
  const copy = new Uint8Array(packet);
  if (protocol === Protocol.tcp && u16At(copy, headerSize + 16) === 0xffff)
    copy.fill(0, headerSize + 16, headerSize + 18);
  return ipv4 ? copy.fill(0, 4, 6).fill(0, 10, 12) : copy;
}

/** Whatever is joined must split into the packets that came. Accepted means that some were joined. */
function checkTrain(input: Uint8Array): boolean {
  const train = splitTrain(input);
  const writes: Uint8Array[][] = [];
  const coalescer = new Coalescer(joined, (size) => writes.push(segmentsWritten(size)));
  for (const packet of train) coalescer.add(whole(packet));
  coalescer.flush();
  const segments = writes.flat();
  equal(segments.length, train.length);
  for (const [index, segment] of segments.entries())
    ok(sameBytes(comparable(segment), comparable(train[index] ?? input)), `packet ${index} has changed`);
  return writes.length < train.length;
}

const offload: Parser = {
  name: "offload",
  share: 200,
  samples: () =>
    ENDS.flatMap(([source, to]) =>
      [1, 8].map((size) => Buffer.concat([0, 1, 2].map((n) => tcpPacket(source, to, n * size, size)))),
    ),
  repair(input) {
    for (const packet of splitTrain(input)) sealIp(packet);
    return input;
  },
  check: checkTrain,
};

export const DATA_PARSERS = [ipHeader, data, offload];
