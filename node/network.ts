import type { Alarm, Clock, Datagram, Network, Transport } from "../host/host.ts";
import { MAX_DATAGRAM, type Writer } from "../wire/bytes.ts";
import {
  CONTROL_PORT,
  DATA_PORT,
  type Endpoint,
  type Ip,
  includesIp,
  isLoopback,
  isMulticast,
  isUnicast,
} from "../wire/ip.ts";
import { udpOverhead } from "../wire/udp.ts";
import type { OwnRlocs } from "./own-rlocs.ts";

/** RFC 9301 §5: the limits where the path's MTU is not known. */
const IPV4_MTU = 576;
const IPV6_MTU = 1280;

/** Picks the RLOC to send from, and hands what a node sends to itself straight back to it. */
export class NodeNetwork implements Network {
  private writer: Writer | undefined;
  private readonly looped: Datagram[] = [];
  private readonly alarm: Alarm;

  constructor(
    clock: Clock,
    private readonly transport: Transport,
    private readonly own: Pick<OwnRlocs, "addresses" | "idle">,
    private readonly mtu: () => number | undefined,
    private readonly hooks: { loop(datagram: Datagram): void; unreachable(to: Endpoint): void },
  ) {
    this.alarm = clock.alarm(() => {
      for (const datagram of this.looped.splice(0)) hooks.loop(datagram);
    });
  }

  get rlocs(): readonly Ip[] {
    return this.own.addresses;
  }

  canReach(ip: Ip): boolean {
    return isUnicast(ip) && this.sourceFor(ip) !== undefined && !includesIp(this.own.idle, ip);
  }

  sourcesFor(ip: Ip): readonly Ip[] {
    return this.rlocs.filter((rloc) => canSendFrom(rloc, ip));
  }

  room(ip: Ip): number {
    const mtu = ip.length === 4 ? (this.mtu() ?? IPV4_MTU) : Math.max(this.mtu() ?? 0, IPV6_MTU);
    return Math.min(mtu - udpOverhead(ip), MAX_DATAGRAM);
  }

  begin(): Writer {
    this.writer = this.transport.begin();
    return this.writer;
  }

  send(to: Endpoint, via?: Ip): void {
    if ((to.port === CONTROL_PORT || to.port === DATA_PORT) && includesIp(this.rlocs, to.ip) && this.writer) {
      const buffer = this.writer.toBytes();
      this.looped.push({ buffer, start: 0, end: buffer.length, from: to, to });
      this.alarm.by(0);
      return;
    }
    const source =
      via && includesIp(this.rlocs, via) && canSendFrom(via, to.ip) ? via : this.sourceFor(to.ip);
    if (source && to.port !== 0) this.transport.send({ ip: source, port: CONTROL_PORT }, to);
    else this.hooks.unreachable(to);
  }

  private sourceFor(ip: Ip): Ip | undefined {
    return this.rlocs.find((rloc) => canSendFrom(rloc, ip));
  }
}

/**
 * Whether the RLOC `source` can send to `destination`. A node on loopback sends nothing off the machine. It
 * may still multicast, because the operating system keeps those packets on the interface lo.
 */
function canSendFrom(source: Ip, destination: Ip): boolean {
  return (
    source.length === destination.length &&
    (!isLoopback(source) || isLoopback(destination) || isMulticast(destination))
  );
}
