import type { Context } from "../../host/context.ts";
import type { SendFailure } from "../../host/tunnels.ts";
import type { Path } from "../../peer/path.ts";
import { type IcmpKind, icmpError } from "../../wire/icmp.ts";
import { DATA_PORT, isMulticast } from "../../wire/ip.ts";
import { fragmentIpv4, IPV4_HEADER_SIZE, IPV6_MIN_MTU, type IpHeader } from "../../wire/ip-header.ts";
import type { Outbound } from "../../wire/segment.ts";
import { udpOverhead } from "../../wire/udp.ts";
import type { Framer } from "./framer.ts";
import type { Instance } from "./instance.ts";
import { bestPath, type Reachability } from "./reachability.ts";
import type { Hop } from "./route.ts";

const ICMP_PER_SECOND = 100;
/** The packet may not be fragmented, and its sender has been told the size that fits. */
const TOO_BIG = { kind: "too-big" } as const;

/** A packet on its way out, with what has been read from it. */
export interface ParsedPacket {
  readonly packet: Outbound;
  readonly header: IpHeader;
  readonly flow: number;
}

/** Puts one instance's packets on the wire, within each path's MTU (RFC 9300 §7). */
export class Output {
  private icmpSecond = 0;
  private icmpCount = 0;

  constructor(
    private readonly context: Pick<Context, "clock" | "drops">,
    private readonly instance: Instance,
    private readonly framer: Framer,
    private readonly reachability: Pick<Reachability, "mtuOf" | "sending">,
  ) {}

  send(parsed: ParsedPacket, hop: Hop, now: number): void {
    const path = hop.rloc && bestPath(hop.rloc);
    if (!path) return;
    if (path.silentSince === undefined) this.reachability.sending(path, now);
    let failure = this.sendWithinMtu(parsed, path, now);
    if (failure?.kind === "path-mtu") {
      path.mtuUntil = 0;
      failure = this.sendWithinMtu(parsed, path, now);
    }
    path.traffic.sendError = failure?.kind === "failed" ? failure.cause : undefined;
    if (failure === undefined) {
      const { count, start, end } = parsed.packet;
      hop.packets += count;
      hop.bytes += end - start;
      path.traffic.out.packets += count;
      path.traffic.out.bytes += end - start;
      return;
    }
    const peer = { ip: path.to, port: DATA_PORT };
    if (failure.kind === "too-big")
      this.context.drops.tally("too-big", "a packet does not fit the path, and its sender was told");
    else
      this.context.drops.count(
        "send-failed",
        peer,
        () => `sending a data packet failed: ${failure.kind === "failed" ? failure.cause : "EMSGSIZE"}`,
      );
  }

  /** Tells the packet's sender, at a limited rate. */
  refuse(kind: IcmpKind, { packet, header }: ParsedPacket, mtu?: number): void {
    const second = Math.floor(this.context.clock.now() / 1000);
    this.icmpCount = second === this.icmpSecond ? this.icmpCount + 1 : 1;
    this.icmpSecond = second;
    const buffer = this.icmpCount <= ICMP_PER_SECOND ? icmpError(kind, packet, header, mtu) : undefined;
    if (buffer) this.instance.device.deliver({ buffer, start: 0, end: buffer.length });
  }

  /** Returns why the packet was not sent. */
  private sendWithinMtu(
    parsed: ParsedPacket,
    path: Path,
    now: number,
  ): SendFailure | typeof TOO_BIG | undefined {
    const { packet, header } = parsed;
    const overhead = udpOverhead(path.to) + this.framer.overhead;
    const room =
      this.reachability.mtuOf(path, now, packet.largest + overhead, this.instance.mtu + overhead) - overhead;
    if (packet.largest <= room) return this.encapsulate(parsed, path, false);
    if (header.mayFragment && header.headerSize === IPV4_HEADER_SIZE && packet.segmentSize === 0) {
      const failures = fragmentIpv4(packet, header, room).map((buffer) => {
        const piece = { ...packet, buffer, start: 0, end: buffer.length, largest: buffer.length };
        return this.encapsulate({ ...parsed, packet: piece }, path, false);
      });
      return failures.find(Boolean);
    }
    // An IPv6 host never lowers its MTU below 1280, and a multicast sender gets no ICMP error. In those cases
    // the outer packet is fragmented instead.
    const least = header.ipv4 ? 0 : IPV6_MIN_MTU;
    if (header.mayFragment || packet.largest <= least || isMulticast(header.destination))
      return this.encapsulate(parsed, path, true);
    this.refuse("too-big", parsed, Math.max(room, least));
    return TOO_BIG;
  }

  /** RFC 9300 §5.3 and RFC 6040 §4.1: the outer header takes the TTL, the DSCP and the ECN bits. */
  private encapsulate(
    { packet, header, flow }: ParsedPacket,
    { from, to }: Path,
    mayFragment: boolean,
  ): SendFailure | undefined {
    return this.framer.send(packet, { from, to, flow, ttl: header.ttl, tos: header.tos, mayFragment });
  }
}
