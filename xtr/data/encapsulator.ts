/**
 * The way of a packet from a host to the network (RFC 9300 §6, RFC 6832):
 *
 *  1. The kernel routes it into the instance's device. With TCP offload it stands for many segments.
 *  2. This file checks its source, and finds the route of its destination in routes.ts.
 *  3. Without a route it waits in lookup-queue.ts, while the ITR asks for the mapping.
 *  4. route.ts chooses the locator, and output.ts the path. Output also keeps to the path's MTU.
 *  5. framer.ts splits it into segments, adds the LISP header, has the cipher seal each, and sends the batch.
 */

import type { Context } from "../../host/context.ts";
import type { DropReason } from "../../host/drop-reasons.ts";
import type { NerdCopies } from "../../host/nerd-copies.ts";
import { ipOf } from "../../wire/address.ts";
import { type Eid, ipEid, isGroupEid, withLength } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import type { IcmpKind } from "../../wire/icmp.ts";
import type { Ip } from "../../wire/ip.ts";
import { formatIp, includesIp, isBeyondLink } from "../../wire/ip.ts";
import { flowHash, readIpHeader } from "../../wire/ip-header.ts";
import { Action, ttlMilliseconds } from "../../wire/record.ts";
import type { Outbound } from "../../wire/segment.ts";
import type { Outcome } from "../itr/itr.ts";
import { destinationOf, type Instance, type Overlay } from "./instance.ts";
import { LookupQueue } from "./lookup-queue.ts";
import type { Losses, LossKind } from "./losses.ts";
import type { NativePrefixes } from "./native-prefixes.ts";
import type { Output, ParsedPacket } from "./output.ts";
import type { Reachability } from "./reachability.ts";
import { chooseHop, type Hop, isDown, makeHop, type Route } from "./route.ts";

/** `refreshRoute` runs at most this often for a route, and not for each packet. */
const REFRESH_INTERVAL = 1000;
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
  readonly native: NativePrefixes | undefined;
  readonly losses: Losses;
}

/** The ITR and PITR of one instance: decides where each packet from the device goes. */
export class Encapsulator {
  private readonly waiting = new LookupQueue();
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
      this.admit(this.parse(packet));
    } catch (error) {
      this.context.drops.countError(error, undefined);
    }
  }

  private parse(packet: Outbound): ParsedPacket {
    const header = readIpHeader(packet);
    return { packet, header, flow: flowHash(packet, header, this.seed) };
  }

  private admit(parsed: ParsedPacket): void {
    const { instance, overlay } = this.parts;
    const { source, destination } = parsed.header;
    if (!isBeyondLink(source) || !isBeyondLink(destination)) {
      this.context.drops.tally("link-local", "a link-local packet is not forwarded");
      return;
    }
    const sourceEid = ipEid(instance.instance, source);
    // A PITR accepts any source except its own RLOCs. Those are the node's own outer packets, which a route
    // has led back into the device.
    const tunnelled = instance.pitr
      ? !includesIp(this.context.network.rlocs, source)
      : overlay.isLocal(sourceEid);
    if (!tunnelled) {
      const destination = destinationOf(instance.instance, parsed.header);
      this.noteForeign(parsed, destination);
      this.learnForeign(sourceEid, destination);
      this.forwardNatively(parsed, "foreign-source", "its source is not one of this router's EIDs");
      return;
    }
    overlay.sawSource(sourceEid);
    const eid = destinationOf(instance.instance, parsed.header);
    if (overlay.startCoreLookup(eid)) {
      if (this.hold(parsed, eid)) overlay.afterCore(eid, () => this.release(eid));
    } else this.route(parsed, eid, sourceEid);
  }

  private noteForeign(parsed: ParsedPacket, eid: Eid): void {
    const { overlay } = this.parts;
    if (isGroupEid(eid) || overlay.isOwnAddress(parsed.header.source)) return;
    if (overlay.isLocal(eid)) this.noteLoss("came-back", parsed);
    else if (overlay.systemFor(eid).routes.find(eid)?.hops.length) this.noteLoss("not-an-eid", parsed);
  }

  private noteLoss(kind: LossKind, { header }: ParsedPacket): void {
    this.parts.losses.note(kind, this.parts.instance.instance, header);
  }

  private learnForeign(source: Eid, eid: Eid): void {
    const { native, overlay } = this.parts;
    if (!native) return;
    const isOwn = overlay.isOwnAddress(source.bytes);
    native.learnSource(source, isOwn);
    if (!(isOwn || overlay.inSites(eid)) || isGroupEid(eid)) return;
    // In the sites only a destination passes by. And what has the router's own source may be a host's packet that the kernel has masqueraded, in a connection that used to pass the tunnel by.
    const { routes, itr } = overlay.systemFor(eid);
    if (routes.find(eid)) native.learnDestination(eid);
    else if (!itr.isLookingUp(eid) && !itr.isBusy) itr.resolve(eid, () => native.learnDestination(eid));
  }

  private route(parsed: ParsedPacket, eid: Eid, sourceEid?: Eid): void {
    const { routes, itr } = this.parts.overlay.systemFor(eid);
    const live = routes.find(eid);
    const copy = this.parts.nerd?.match(eid, live?.record);
    const route = copy ? routes.ofCopy(copy.record) : live;
    // RFC 6837 §7.3: a NERD entry counts as expired. It carries the traffic while a live mapping is looked
    // up.
    if (copy && !live && !itr.isLookingUp(eid) && !itr.isBusy)
      itr.resolve(eid, () => undefined, { sourceEid });
    if (route) this.forward(parsed, eid, route, live?.expires);
    else if (this.hold(parsed, eid)) itr.resolve(eid, (outcome) => this.release(eid, outcome), { sourceEid });
  }

  /** Returns whether the packet is the first to wait for `eid`. */
  private hold(parsed: ParsedPacket, eid: Eid): boolean {
    const place = this.waiting.hold(eid, parsed.packet);
    if (place === 0) this.drop("queue-full", parsed, "too many packets wait for lookups");
    return place === 1;
  }

  /** Without an `outcome`, the packets have waited only for the choice of a mapping system. */
  private release(eid: Eid, outcome?: Outcome): void {
    const held = this.waiting.release(eid).map((packet) => this.parse(packet));
    if (!outcome) {
      for (const parsed of held) this.route(parsed, eid);
      return;
    }
    const { routes } = this.parts.overlay.systemFor(eid);
    const answer = "records" in outcome ? outcome.records[0] : undefined;
    const live = routes.find(eid) ?? (answer && routes.transient(answer));
    const copy = this.parts.nerd?.match(eid, live?.record);
    const route = copy ? routes.ofCopy(copy.record) : live;
    if (held[0] && !route) this.noteLoss("no-answer", held[0]);
    for (const parsed of held) {
      if (route) this.forward(parsed, eid, route, live?.expires);
      else this.drop("no-mapping", parsed, "its lookup failed", "unreachable");
    }
  }

  private forward(parsed: ParsedPacket, eid: Eid, route: Route, expires: number | undefined): void {
    const { output } = this.parts;
    const now = this.context.clock.now();
    if (now - route.refreshedAt >= REFRESH_INTERVAL) this.refreshRoute(route, eid, now, expires);
    route.packets += parsed.packet.count;
    if (route.replicate) for (const hop of route.hops) output.send(parsed, hop, now);
    else if (route.record.locators.length === 0)
      this.applyNegativeAction(parsed, route.record.action, eid, now);
    else {
      const hop = chooseHop(route.hops, parsed.flow);
      if (!hop && !this.parts.overlay.isLocal(eid)) this.noteLoss("no-locator", parsed);
      if (hop) output.send(parsed, hop, now);
      else
        this.drop("no-locator", parsed, "its mapping has no locator that this router can use", "unreachable");
    }
  }

  /** Keeps the route's locators probed, and asks again where it is about to expire or has no live locator. */
  private refreshRoute(route: Route, eid: Eid, now: number, expires = Number.POSITIVE_INFINITY): void {
    const { reachability, overlay } = this.parts;
    const { record, hops } = route;
    route.refreshedAt = now;
    overlay.relyOn(eid);
    const alternatives = route.replicate ? undefined : hops.map(({ address }) => address);
    for (const hop of hops) {
      // A replication list names one address of each receiver, which may have others.
      const addresses = route.replicate ? this.context.peers.addressesOf(hop.address) : [hop.address];
      const isListed = (): boolean => route.replicate || this.lists(eid, hop.address);
      const rlocs = addresses.map((address) =>
        reachability.need(address, record.eid, alternatives, isListed),
      );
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

  private lists(eid: Eid, address: Ip): boolean {
    const live = this.parts.overlay.systemFor(eid).routes.peek(eid);
    const record = this.parts.nerd?.match(eid, live)?.record ?? live;
    return includesIp(record?.locators.flatMap((locator) => ipOf(locator.address) ?? []) ?? [], address);
  }

  /** RFC 9301 §5.4: the action of a negative mapping. */
  private applyNegativeAction(parsed: ParsedPacket, action: number, eid: Eid, now: number): void {
    if (!isGroupEid(eid) && this.parts.overlay.inSites(eid)) this.noteLoss("unregistered", parsed);
    if (isGroupEid(eid)) this.drop("no-mapping", parsed, "its group has no receiver");
    else if (action > Action.sendMapRequest) {
      this.drop(
        "denied",
        parsed,
        "the mapping system says to drop it",
        action === Action.drop ? "unreachable" : "prohibited",
      );
    } else if (action !== Action.nativelyForward)
      this.drop("denied", parsed, "the mapping system says not to forward it");
    // A PITR advertises routes to this address space, so a packet forwarded natively would come back.
    else if (this.parts.instance.pitr)
      this.drop("no-mapping", parsed, `${formatEid(eid)} is not registered`, "unreachable");
    else {
      const petr = chooseHop(this.petrs, parsed.flow);
      if (petr) this.parts.output.send(parsed, petr, now);
      else {
        this.parts.native?.learnDestination(eid);
        this.forwardNatively(parsed, "no-mapping", "it has no mapping");
      }
    }
  }

  private forwardNatively(parsed: ParsedPacket, reason: DropReason, why: string): void {
    const { instance, overlay } = this.parts;
    const { destination } = parsed.header;
    const failure =
      instance.strict && overlay.inSites(ipEid(instance.instance, destination))
        ? "the tunnel is strict"
        : instance.device.forwardNatively(parsed.packet, destination);
    if (failure)
      this.drop(reason, parsed, `${why}, and it cannot be forwarded natively: ${failure}`, "unreachable");
  }

  private drop(reason: DropReason, parsed: ParsedPacket, why: string, icmp?: IcmpKind): void {
    const { source, destination } = parsed.header;
    this.context.drops.count(
      reason,
      undefined,
      () => `a packet from ${formatIp(source)} to ${formatIp(destination)}: ${why}`,
    );
    if (icmp) this.parts.output.refuse(icmp, parsed);
  }
}
