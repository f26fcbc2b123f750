/** Good IP packets for the data plane. */

import { type DataHeader, writeDataHeader } from "../../wire/data-header.ts";
import { parseIp } from "../../wire/ip.ts";
import { Protocol } from "../../wire/ip-header.ts";
import { writeIpHeader } from "../../wire/udp.ts";
import { encode } from "../support/peer.ts";
import { udpPacket } from "../support/sim-tunnels.ts";
import { sealIp } from "./seal.ts";

function packetOf(source: string, destination: string, protocol: number, payload: Uint8Array): Uint8Array {
  const bytes: Uint8Array = encode((writer) =>
    writeIpHeader(writer, parseIp(source), parseIp(destination), protocol, () => writer.bytes(payload)),
  );
  // Don't Fragment, without which segments are not joined.
  if (bytes[0] === 0x45) bytes[6] = 0x40;
  return sealIp(bytes);
}

/** A segment of plain data. */
export function tcpPacket(source: string, destination: string, sequence: number, size: number): Uint8Array {
  const segment = Buffer.alloc(20 + size, 0x61);
  segment.write("1000200000000000000000015010ffff00000000", "hex");
  segment.writeUInt32BE(sequence, 4);
  return packetOf(source, destination, Protocol.tcp, segment);
}

/** UDP of several sizes, TCP and a ping, and for IPv6 UDP behind options and a fragment header. */
export function packetsBetween(source: string, destination: string): Uint8Array[] {
  const ipv4 = !source.includes(":");
  const ping = Uint8Array.of(ipv4 ? 8 : 128, 0, 0, 0, 0, 1, 0, 1);
  const options = Buffer.from("2c00000000000000110000000000000700090009000c000061616161", "hex");
  return [
    ...[0, 8, 30].map((size) => udpPacket(source, destination, { size, tos: size })),
    ...[false, true].map((df) => udpPacket(source, destination, { size: 1460, df })),
    tcpPacket(source, destination, 1, 12),
    packetOf(source, destination, ipv4 ? Protocol.icmp : Protocol.icmpv6, ping),
    ...(ipv4 ? [] : [packetOf(source, destination, 0, options)]),
  ];
}

export function encapsulated(header: DataHeader, packet: Uint8Array): Uint8Array {
  return encode((writer) => {
    writeDataHeader(writer, header);
    writer.bytes(packet);
  });
}
