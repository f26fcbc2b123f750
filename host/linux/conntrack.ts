/**
 * The kernel decides whether to masquerade a connection when it sees its first packet. For a packet that went
 * into the tunnel device it has decided not to. If that packet is then forwarded natively, the decision has to be
 * removed, so that it is made again for the uplink.
 */

import { concatBytes } from "@noble/hashes/utils.js";
import { type Packet, readIpHeader } from "../../wire/ip-header.ts";
import type { Libc } from "./libc.ts";
import { attribute, Protocol, readAttributes, requestOf } from "./netlink.ts";
import { domainOf } from "./socket.ts";

const Request = { get: 0x101, delete: 0x102 } as const;
const Field = { originalTuple: 1, status: 3 } as const;
const Tuple = { addresses: 1, protocol: 2 } as const;
const NESTED = 0x8000;
const HEADER_SIZE = 4;
/** IPS_SEEN_REPLY, IPS_SRC_NAT and IPS_DST_NAT, in the status's last byte. */
const IN_USE = 0x02 | 0x10 | 0x20;
const [ICMP, ICMPV6] = [1, 58];
/** TCP, UDP, DCCP, SCTP and UDP-Lite. */
const WITH_PORTS = [6, 17, 33, 132, 136];

function protocolFields(protocol: number, header: Uint8Array): Uint8Array[] {
  if (WITH_PORTS.includes(protocol))
    return [attribute(2, header.subarray(0, 2)), attribute(3, header.subarray(2, 4))];
  if (protocol !== ICMP && protocol !== ICMPV6) return [];
  // The identifier, the type and the code.
  const values = [header.subarray(4, 6), header.subarray(0, 1), header.subarray(1, 2)];
  return values.map((value, index) => attribute((protocol === ICMP ? 4 : 7) + index, value));
}

/** Removes the packet's connection from the kernel's table, unless it has had a reply or is translated. */
export function forgetConnection(libc: Libc, packet: Packet): void {
  const { source, destination, protocol, headerSize, ipv4 } = readIpHeader(packet);
  const tuple = attribute(
    NESTED | Field.originalTuple,
    attribute(
      NESTED | Tuple.addresses,
      attribute(ipv4 ? 1 : 3, source),
      attribute(ipv4 ? 2 : 4, destination),
    ),
    attribute(
      NESTED | Tuple.protocol,
      attribute(1, Uint8Array.of(protocol)),
      ...protocolFields(protocol, packet.buffer.subarray(packet.start + headerSize, packet.end)),
    ),
  );
  const body = concatBytes(Uint8Array.of(domainOf(source), 0, 0, 0), tuple);
  try {
    const answer = requestOf(libc, Protocol.netfilter, Request.get, 0, body);
    const status = readAttributes(answer.subarray(HEADER_SIZE)).get(Field.status)?.[3] ?? IN_USE;
    if (!(status & IN_USE)) requestOf(libc, Protocol.netfilter, Request.delete, 0, body);
  } catch {
    // The kernel does not track this connection, or none at all.
  }
}
