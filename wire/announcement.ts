/** The Ethernet frames with which a router tells a LAN that an address is now at the router's own MAC address. */

import { concatBytes } from "@noble/hashes/utils.js";
import { complement, sum } from "./checksum.ts";
import { type Ip, parseIp } from "./ip.ts";

const BROADCAST = new Uint8Array(6).fill(0xff);
const ALL_NODES = { mac: Uint8Array.of(0x33, 0x33, 0, 0, 0, 1), ip: parseIp("ff02::1") };
const ICMPV6 = 58;

/** RFC 5227 §3: an ARP request whose sender and target are both the address. */
function arpAnnouncement(mac: Uint8Array, ip: Ip): Uint8Array {
  return concatBytes(
    BROADCAST,
    mac,
    Uint8Array.of(8, 6, 0, 1, 8, 0, 6, 4, 0, 1),
    mac,
    ip,
    new Uint8Array(6),
    ip,
  );
}

/** RFC 4861 §7.2.6: an unsolicited Neighbor Advertisement with the Override flag. */
function neighborAdvertisement(mac: Uint8Array, ip: Ip): Uint8Array {
  const message = concatBytes(Uint8Array.of(136, 0, 0, 0, 0x20, 0, 0, 0), ip, Uint8Array.of(2, 1), mac);
  const covered = concatBytes(ip, ALL_NODES.ip, message);
  const checksum = complement(sum(covered, 0, covered.length) + ICMPV6 + message.length);
  message.set([checksum >> 8, checksum], 2);
  const header = Uint8Array.of(0x86, 0xdd, 0x60, 0, 0, 0, 0, message.length, ICMPV6, 255);
  return concatBytes(ALL_NODES.mac, mac, header, ip, ALL_NODES.ip, message);
}

export function announcement(mac: Uint8Array, ip: Ip): Uint8Array {
  return ip.length === 4 ? arpAnnouncement(mac, ip) : neighborAdvertisement(mac, ip);
}
