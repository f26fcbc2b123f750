/** Finds the LISP datagrams in captured frames. */
import { concatBytes } from "@noble/hashes/utils.js";
import { SCSP_PORT } from "../../mapserver/scsp/scsp-server.ts";
import { Reader, u16At, WireError } from "../../wire/bytes.ts";
import { CONTROL_PORT, DATA_PORT, type Endpoint, ipKey } from "../../wire/ip.ts";
import { type IpPacket, readIpPacket, readUdp, UDP } from "../../wire/udp.ts";
import { CaptureError, type Frame } from "./file.ts";

const ETHERTYPES_IP = [0x0800, 0x86dd];
const ETHERTYPES_VLAN = [0x8100, 0x88a8, 0x9100];
const MAX_REASSEMBLIES = 1024;
const MAX_FRAGMENTS = 256;
const MAX_PAYLOAD = 0xffff;

/** By link type: where the payload starts, and where its EtherType stands if it has one. */
const LINKS: Readonly<Record<number, { readonly payload: number; readonly etherType?: number }>> = {
  0: { payload: 4 }, // BSD loopback
  1: { payload: 14, etherType: 12 }, // Ethernet
  12: { payload: 0 }, // raw IP
  101: { payload: 0 },
  104: { payload: 4, etherType: 2 }, // Cisco HDLC
  108: { payload: 4 }, // OpenBSD loopback
  113: { payload: 16, etherType: 14 }, // Linux cooked
  228: { payload: 0 }, // IPv4
  229: { payload: 0 }, // IPv6
  276: { payload: 20, etherType: 0 }, // Linux cooked, version 2
};

export interface Captured {
  readonly from: Endpoint;
  readonly to: Endpoint;
  /** The UDP payload, or why the capture does not hold it. */
  readonly payload: Reader | string;
}

function ipPacketOf({ bytes, linkType }: Frame): IpPacket | undefined {
  const link = LINKS[linkType];
  if (!link)
    throw new CaptureError(`link type ${linkType} is not supported; capture on Ethernet, raw IP or "any"`);
  let start = link.payload;
  if (link.etherType !== undefined) {
    let etherType = u16At(bytes, link.etherType);
    for (; ETHERTYPES_VLAN.includes(etherType); start += 4) etherType = u16At(bytes, start + 2);
    if (!ETHERTYPES_IP.includes(etherType)) return undefined;
  }
  try {
    return readIpPacket(new Reader(bytes, Math.min(start, bytes.length)));
  } catch (error) {
    if (error instanceof WireError) return undefined;
    throw error;
  }
}

export function isLispPort(port: number): boolean {
  return port === CONTROL_PORT || port === DATA_PORT || port === SCSP_PORT;
}

interface Reassembly {
  readonly parts: Map<number, Uint8Array>;
  size: number | undefined;
}

export class DatagramFinder {
  private readonly reassemblies = new Map<string, Reassembly>();

  constructor(private readonly isWanted = isLispPort) {}

  /** A fragmented datagram is found in the frame that completes it. */
  find(frame: Frame): Captured | undefined {
    const packet = ipPacketOf(frame);
    if (packet?.protocol !== UDP) return undefined;
    const reader =
      packet.fragment && packet.missing === 0 ? this.reassemble(packet, packet.fragment) : packet.payload;
    if (!reader || reader.remaining < 4 || (packet.missing > 0 && packet.fragment?.offset)) return undefined;
    const from = { ip: packet.source, port: u16At(reader.buffer, reader.offset) };
    const to = { ip: packet.destination, port: u16At(reader.buffer, reader.offset + 2) };
    if (!this.isWanted(from.port) && !this.isWanted(to.port)) return undefined;
    if (packet.missing > 0)
      return { from, to, payload: `truncated: the capture lacks its last ${packet.missing} bytes` };
    try {
      return { from, to, payload: readUdp(reader).payload };
    } catch {
      return { from, to, payload: "its UDP length does not fit its IP packet" };
    }
  }

  private reassemble(
    packet: IpPacket,
    { id, offset, more }: NonNullable<IpPacket["fragment"]>,
  ): Reader | undefined {
    const key = `${id} ${ipKey(packet.source)}${ipKey(packet.destination)}`;
    const reassembly = this.reassemblies.get(key) ?? {
      parts: new Map<number, Uint8Array>(),
      size: undefined,
    };
    this.reassemblies.set(key, reassembly);
    const [oldest = key] = this.reassemblies.keys();
    if (this.reassemblies.size > MAX_REASSEMBLIES) this.reassemblies.delete(oldest);
    const bytes = packet.payload.bytes(packet.payload.remaining);
    if (bytes.length > 0 && reassembly.parts.size < MAX_FRAGMENTS) reassembly.parts.set(offset, bytes);
    // Bound the memory: overlapping fragments could otherwise add up to MAX_FRAGMENTS full-size payloads.
    if ([...reassembly.parts.values()].reduce((total, { length }) => total + length, 0) > MAX_PAYLOAD)
      reassembly.parts.clear();
    if (!more) reassembly.size = offset + bytes.length;
    const ordered: Uint8Array[] = [];
    let size = 0;
    for (let part = reassembly.parts.get(0); part; part = reassembly.parts.get(size)) {
      ordered.push(part);
      size += part.length;
    }
    if (size !== reassembly.size) return undefined;
    this.reassemblies.delete(key);
    return new Reader(concatBytes(...ordered));
  }
}
