import type { Context } from "../../host/context.ts";
import type { DropReason } from "../../host/drop-reasons.ts";
import type { NerdCopies } from "../../host/nerd-copies.ts";
import type { Outbound } from "../../host/tunnels.ts";
import { WireError } from "../../wire/bytes.ts";
import { type Eid, ipEid, isGroupEid, withLength } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import type { IcmpKind } from "../../wire/icmp.ts";
import { formatIp, includesIp, isBeyondLink } from "../../wire/ip.ts";
import { flowHash, readIpHeader } from "../../wire/ip-header.ts";
import { Action, ttlMilliseconds } from "../../wire/record.ts";
import type { Outcome } from "../itr/itr.ts";
import { destinationOf, type Instance, type Overlay } from "./instance.ts";
import { WaitingRoom } from "./lookup-queue.ts";
import type { Output, Parcel } from "./output.ts";
import type { Reachability } from "./reachability.ts";
import { chooseHop, type Hop, isDown, makeHop, type Route } from "./route.ts";

/** A busy route is seen to this often, and not for each packet. */
const TEND_INTERVAL = 1000;
/** An entry in use is refreshed in the last fifth of its TTL, or its last minute if that is shorter. */
const REFRESH_SHARE = 5;
const MAX_REFRESH_LEAD = 60_000;
const ASK_INTERVAL = 3000;

export interface EncapsulatorParts {
  readonly instance: Instance;
  readonly overlay: Overlay;
  readonly output: Output;
  readonly reachability: Pick<Reachability, "need">;
  readonly nerd: Pick<NerdCopies, "match"> | undefined;
}

/** The ITR and PITR of one instance: decides where each packet from the device goes (RFC 9300 §6, RFC 6832). */
export class Encapsulator {
  private readonly waiting = new WaitingRoom();
  private readonly petrs: readonly Hop[];
  private readonly seed: number;

  constructor(
    private readonly context: Pick<Context, "clock" | "random" | "network" | "peers" | "drops">,
    private readonly parts: EncapsulatorParts,
  ) {
    this.petrs = parts.instance.petrs.map((address) => makeHop(address, 1, 1));
    this.seed = context.random.u32();
  }

  /** Never throws. */
  onPacket(packet: Outbound): void {
    try {
      this.admit(this.parcelOf(packet));
    } catch (error) {
      const reason = error instanceof WireError ? error.reason : "internal-error";
      this.context.drops.count(reason, undefined, () => String(error));
    }
  }

  private parcelOf(packet: Outbound): Parcel {
    const header = readIpHeader(packet);
    return { packet, header, flow: flowHash(packet, header, this.seed) };
  }

  private admit(parcel: Parcel): void {
    const { instance, overlay } = this.parts;
    const { source, destination } = parcel.header;
    if (!isBeyondLink(source) || !isBeyondLink(destination)) {
      this.context.drops.tally("link-local", "a link-local packet is not forwarded");
      return;
    }
    const sourceEid = ipEid(instance.instance, source);
    // On a PITR this catches the node's own outer packets, where a route leads them into the device.
    const tunnelled = instance.pitr
      ? !includesIp(this.context.network.rlocs, source)
      : overlay.isLocal(sourceEid);
    if (!tunnelled) {
      this.forwardNatively(parcel, "foreign-source", "its source is not one of this router's EIDs");
      return;
    }
    const eid = destinationOf(instance.instance, parcel.header);
    if (overlay.asksCore(eid)) {
      if (this.hold(parcel, eid)) overlay.afterCore(eid, () => this.release(eid));
    } else this.route(parcel, eid, sourceEid);
  }

  private route(parcel: Parcel, eid: Eid, sourceEid?: Eid): void {
    const { routes, itr } = this.parts.overlay.systemFor(eid);
    const live = routes.find(eid);
    const copy = this.parts.nerd?.match(eid, live?.record);
    const route = copy ? routes.ofCopy(copy.record) : live;
    // RFC 6837 §7.3: NERD's entry counts as expired, so a live mapping is asked for while it carries the traffic.
    if (copy && !live && !itr.isLookingUp(eid) && !itr.isBusy)
      itr.resolve(eid, () => undefined, { sourceEid });
    if (route) this.forward(parcel, eid, route, live?.expires);
    else if (this.hold(parcel, eid)) itr.resolve(eid, (outcome) => this.release(eid, outcome), { sourceEid });
  }

  /** Returns whether the packet is the first to wait for `eid`. */
  private hold(parcel: Parcel, eid: Eid): boolean {
    const place = this.waiting.hold(eid, parcel.packet);
    if (place === 0) this.drop("queue-full", parcel, "too many packets wait for lookups");
    return place === 1;
  }

  /** Without an `outcome`, the packets have waited only for the choice of a mapping system. */
  private release(eid: Eid, outcome?: Outcome): void {
    const parcels = this.waiting.release(eid).map((packet) => this.parcelOf(packet));
    if (!outcome) {
      for (const parcel of parcels) this.route(parcel, eid);
      return;
    }
    const { routes } = this.parts.overlay.systemFor(eid);
    const answer = "records" in outcome ? outcome.records[0] : undefined;
    const live = routes.find(eid) ?? (answer && routes.transient(answer));
    const copy = this.parts.nerd?.match(eid, live?.record);
    const route = copy ? routes.ofCopy(copy.record) : live;
    for (const parcel of parcels) {
      if (route) this.forward(parcel, eid, route, live?.expires);
      else this.drop("no-mapping", parcel, "its lookup failed", "unreachable");
    }
  }

  private forward(parcel: Parcel, eid: Eid, route: Route, expires: number | undefined): void {
    const { output } = this.parts;
    const now = this.context.clock.now();
    if (now - route.tendedAt >= TEND_INTERVAL) this.tend(route, eid, now, expires);
    route.packets += parcel.packet.count;
    if (route.replicate) for (const hop of route.hops) output.send(parcel, hop, now);
    else if (route.record.locators.length === 0) this.obey(parcel, route.record.action, eid, now);
    else {
      const hop = chooseHop(route.hops, parcel.flow);
      if (hop) output.send(parcel, hop, now);
      else
        this.drop("no-locator", parcel, "its mapping has no locator that this router can use", "unreachable");
    }
  }

  /** Keeps the route's locators probed, and asks again where it is about to expire or has no live locator. */
  private tend(route: Route, eid: Eid, now: number, expires = Number.POSITIVE_INFINITY): void {
    const { reachability, overlay } = this.parts;
    const { record, hops } = route;
    route.tendedAt = now;
    overlay.relyOn(eid);
    for (const hop of hops) {
      // A replication list names one address of each receiver, which may have others.
      const addresses = route.replicate ? this.context.peers.addressesOf(hop.address) : [hop.address];
      const rlocs = addresses.map((address) => reachability.need(address, record.eid));
      hop.rloc = rlocs.find(({ paths }) => paths.some(({ state }) => state !== "down")) ?? rlocs[0];
    }
    if (record.locators.length === 0)
      for (const hop of this.petrs) hop.rloc = reachability.need(hop.address, withLength(eid, 0));
    const lead = Math.min(
      (ttlMilliseconds(record.ttl) ?? MAX_REFRESH_LEAD) / REFRESH_SHARE,
      MAX_REFRESH_LEAD,
    );
    const dead =
      record.locators.length > 0
        ? !route.replicate && hops.every(isDown)
        : record.action === Action.sendMapRequest;
    if ((expires - now > lead && !dead) || now - route.askedAt < ASK_INTERVAL) return;
    route.askedAt = now;
    overlay.systemFor(eid).itr.resolve(eid, () => undefined);
  }

  /** RFC 9301 §5.4: the action of a negative mapping. */
  private obey(parcel: Parcel, action: number, eid: Eid, now: number): void {
    if (isGroupEid(eid)) this.drop("no-mapping", parcel, "its group has no receiver");
    else if (action > Action.sendMapRequest) {
      this.drop(
        "denied",
        parcel,
        "the mapping system says to drop it",
        action === Action.drop ? "unreachable" : "prohibited",
      );
    } else if (action !== Action.nativelyForward)
      this.drop("denied", parcel, "the mapping system says not to forward it");
    // The native route leads back here, since a PITR attracts this very space.
    else if (this.parts.instance.pitr)
      this.drop("no-mapping", parcel, `${formatEid(eid)} is not registered`, "unreachable");
    else {
      const petr = chooseHop(this.petrs, parcel.flow);
      if (petr) this.parts.output.send(parcel, petr, now);
      else this.forwardNatively(parcel, "no-mapping", "it has no mapping");
    }
  }

  private forwardNatively(parcel: Parcel, reason: DropReason, why: string): void {
    const failure = this.parts.instance.device.forwardNatively(parcel.packet, parcel.header.destination);
    if (failure)
      this.drop(reason, parcel, `${why}, and it cannot be forwarded natively: ${failure}`, "unreachable");
  }

  private drop(reason: DropReason, parcel: Parcel, why: string, icmp?: IcmpKind): void {
    const { source, destination } = parcel.header;
    this.context.drops.count(
      reason,
      undefined,
      () => `a packet from ${formatIp(source)} to ${formatIp(destination)}: ${why}`,
    );
    if (icmp) this.parts.output.refuse(icmp, parcel);
  }
}
