import type { Context } from "../../host/context.ts";
import type { Outbound, Tunnels } from "../../host/tunnels.ts";
import type { Path } from "../../peer/path.ts";
import { Writer } from "../../wire/bytes.ts";
import { DATA_HEADER_SIZE, writeDataHeader } from "../../wire/data-header.ts";
import { type IcmpKind, icmpError } from "../../wire/icmp.ts";
import { DATA_PORT, isMulticast } from "../../wire/ip.ts";
import { fragmentIpv4, IPV4_HEADER_SIZE, IPV6_MIN_MTU, type IpHeader } from "../../wire/ip-header.ts";
import { udpOverhead } from "../../wire/udp.ts";
import type { Instance } from "./instance.ts";
import { bestPath, type Reachability } from "./reachability.ts";
import type { Hop } from "./route.ts";

const ICMP_PER_SECOND = 100;

/** A packet on its way out, with what has been read from it. */
export interface Parcel {
  readonly packet: Outbound;
  readonly header: IpHeader;
  readonly flow: number;
}

/** Puts one instance's packets on the wire, within each path's MTU (RFC 9300 §7). */
export class Output {
  private readonly lispHeader = new Uint8Array(DATA_HEADER_SIZE);
  private icmpSecond = 0;
  private icmpCount = 0;

  constructor(
    private readonly context: Pick<Context, "clock" | "drops">,
    private readonly instance: Instance,
    private readonly tunnels: Pick<Tunnels, "encapsulate">,
    private readonly reachability: Pick<Reachability, "mtuOf">,
  ) {
    writeDataHeader(new Writer(this.lispHeader), { iid: instance.instance || undefined });
  }

  send(parcel: Parcel, hop: Hop, now: number): void {
    const path = hop.rloc && bestPath(hop.rloc);
    if (!path) return;
    let failure = this.fit(parcel, path, now);
    if (failure === "EMSGSIZE") {
      // The kernel has learned of a narrower link.
      path.mtuUntil = 0;
      failure = this.fit(parcel, path, now);
    }
    if (failure === undefined) {
      hop.packets += parcel.packet.count;
      hop.bytes += parcel.packet.end - parcel.packet.start;
      return;
    }
    const peer = { ip: path.to, port: DATA_PORT };
    if (failure === "too-big")
      this.context.drops.tally("too-big", "a packet does not fit the path, and its sender was told");
    else this.context.drops.count("send-failed", peer, () => `sending a data packet failed: ${failure}`);
  }

  /** Tells the packet's sender, at a limited rate. */
  refuse(kind: IcmpKind, { packet, header }: Parcel, mtu?: number): void {
    const second = Math.floor(this.context.clock.now() / 1000);
    this.icmpCount = second === this.icmpSecond ? this.icmpCount + 1 : 1;
    this.icmpSecond = second;
    const buffer = this.icmpCount <= ICMP_PER_SECOND ? icmpError(kind, packet, header, mtu) : undefined;
    if (buffer) this.instance.device.deliver({ buffer, start: 0, end: buffer.length });
  }

  /** Returns why the packet was not sent. */
  private fit(parcel: Parcel, path: Path, now: number): string | undefined {
    const { packet, header } = parcel;
    const room = this.reachability.mtuOf(path, now) - udpOverhead(path.to) - DATA_HEADER_SIZE;
    if (packet.largest <= room) return this.encapsulate(parcel, path, false);
    if (header.mayFragment && header.headerSize === IPV4_HEADER_SIZE && packet.segmentSize === 0) {
      const failures = fragmentIpv4(packet, header, room).map((buffer) => {
        const piece = { ...packet, buffer, start: 0, end: buffer.length, largest: buffer.length };
        return this.encapsulate({ ...parcel, packet: piece }, path, false);
      });
      return failures.find(Boolean);
    }
    // No IPv6 host goes below 1280 and no multicast sender is told, so there the outer packet is split.
    const least = header.ipv4 ? 0 : IPV6_MIN_MTU;
    if (header.mayFragment || packet.largest <= least || isMulticast(header.destination))
      return this.encapsulate(parcel, path, true);
    this.refuse("too-big", parcel, Math.max(room, least));
    return "too-big";
  }

  /** RFC 9300 §5.3 and RFC 6040 §4.1: the outer header takes the TTL, the DSCP and the ECN bits. */
  private encapsulate(
    { packet, header, flow }: Parcel,
    { from, to }: Path,
    mayFragment: boolean,
  ): string | undefined {
    const { lispHeader } = this;
    return this.tunnels.encapsulate(packet, {
      from,
      to,
      lispHeader,
      flow,
      ttl: header.ttl,
      tos: header.tos,
      mayFragment,
    });
  }
}
