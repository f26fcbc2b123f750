import type { Context } from "../../host/context.ts";
import type { DropReason } from "../../host/drop-reasons.ts";
import type { Datagram } from "../../host/host.ts";
import { ipEid } from "../../wire/eid.ts";
import { formatIp, isBeyondLink, isMulticast } from "../../wire/ip.ts";
import type { Packet } from "../../wire/ip-header.ts";
import { hasGoodIpChecksum, type IpHeader, inheritOuter, readIpHeader } from "../../wire/ip-header.ts";
import type { Solicitor } from "../etr/solicitor.ts";
import { destinationOf, type Instance, type Overlay } from "./instance.ts";
import type { Reachability } from "./reachability.ts";

/**
 * An inner packet up to this size is accepted whatever the device's MTU, since other routers may send one
 * this large in fragments.
 */
const ALWAYS_ACCEPTED = 1500;

/** The ETR and PETR: decides which data packets reach a device (RFC 9300 §5.3, RFC 6832 §6). */
export class Decapsulator {
  private readonly instances: ReadonlyMap<number, Instance>;

  constructor(
    private readonly context: Pick<Context, "drops">,
    instances: readonly Instance[],
    private readonly overlay: Overlay,
    private readonly solicitor: Pick<Solicitor, "heardFrom" | "misdirected">,
    private readonly reachability: Pick<Reachability, "heard">,
  ) {
    this.instances = new Map(instances.map((instance) => [instance.instance, instance]));
  }

  /** Throws a `WireError` for a packet that cannot be read. */
  onPacket(packet: Packet, iid: number, datagram: Datagram): void {
    const instance = this.instances.get(iid);
    if (!instance) {
      this.context.drops.count(
        "foreign-data",
        datagram.from,
        () => `a data packet of instance ${iid}, which has no tunnel here`,
      );
      return;
    }
    this.reachability.heard(datagram.from.ip, datagram.to.ip, packet.end - packet.start);
    const header = readIpHeader(packet);
    const size = packet.end - packet.start;
    if (size < header.size) this.drop("truncated", datagram, header, "is shorter than its header says");
    else if (size > header.size) this.drop("oversized", datagram, header, "is longer than its header says");
    else if (size > Math.max(instance.mtu, ALWAYS_ACCEPTED))
      this.drop("oversized", datagram, header, "exceeds the tunnel's mtu");
    else if (!hasGoodIpChecksum(packet, header))
      this.drop("malformed", datagram, header, "has a wrong checksum");
    else if (!this.accepts(instance, header, datagram))
      this.drop("foreign-data", datagram, header, "is for no EID of this router");
    else if (!inheritOuter(packet, header, datagram.ttl ?? header.ttl, datagram.tos ?? header.tos)) {
      this.drop("congestion", datagram, header, "was marked as congested, and its flow does not use ECN");
    } else instance.device.deliver(packet);
  }

  flush(): void {
    for (const { device } of this.instances.values()) device.flush();
  }

  private accepts({ instance: iid, petr }: Instance, header: IpHeader, { from }: Datagram): boolean {
    const { overlay, solicitor } = this;
    const { source, destination } = header;
    if (!isBeyondLink(source) || isMulticast(source) || !isBeyondLink(destination)) return false;
    const eid = destinationOf(iid, header);
    if (overlay.isLocal(eid)) {
      solicitor.heardFrom(from.ip, iid, source);
      return true;
    }
    if (!overlay.inSites(eid))
      return petr && !isMulticast(destination) && overlay.inSites(ipEid(iid, source));
    solicitor.misdirected(from.ip, eid, ipEid(iid, source));
    return false;
  }

  private drop(
    reason: DropReason,
    { from }: Datagram,
    { source, destination }: IpHeader,
    what: string,
  ): void {
    this.context.drops.count(
      reason,
      from,
      () => `a data packet from ${formatIp(source)} to ${formatIp(destination)} ${what}`,
    );
  }
}
