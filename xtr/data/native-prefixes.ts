/**
 * Tells the kernel which traffic is not for the overlay, so that it no longer comes through the node. That is all
 * traffic outside the sites where this node is a Map-Server, and otherwise it is learned from the first packet:
 *
 *     a destination   the prefix of its negative mapping, for as long as that stays negative
 *     a source        its subnet, as far as that holds none of this router's EIDs
 */

import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import type { Bypass } from "../../host/tunnels.ts";
import { PrefixTable } from "../../store/prefix-table.ts";
import { covers, type Eid, overlaps, withLength } from "../../wire/eid.ts";

const MAX_DESTINATIONS = 4096;
/** Each is a routing rule, and the kernel tries the rules one by one. */
const MAX_SOURCES = 256;
/** A wider prefix might hold other hosts, whose packets the firewall gives an EID as their source. */
const SUBNET = { ipv4: 24, ipv6: 64 } as const;
const REVIEW_INTERVAL = 5000;
/**
 * How long a destination inside the sites is kept. Its negative mapping has to be looked up again each minute, and
 * the node cannot see whether it still has traffic.
 */
const SITE_LIFETIME = 600_000;

export interface NativeView {
  /** The widest prefix around `eid` that is known to be forwarded natively, if `eid` is. */
  nativePrefix(eid: Eid): Eid | undefined;
  /** Keeps that knowledge from expiring before `time`. */
  keepKnown(eid: Eid, time: number): void;
  /** The length of the shortest prefix around `eid` that holds none of this router's EIDs. */
  localClearance(eid: Eid): number;
  inSites(eid: Eid): boolean;
}

interface Destination {
  readonly prefix: Eid;
  /** The address from which it was learned. */
  readonly eid: Eid;
  readonly until: number;
}

export class NativePrefixes {
  private readonly destinations = new PrefixTable<Destination>();
  /** The same, oldest first. */
  private readonly byAge = new Set<Destination>();
  private readonly sources = new Set<Eid>();
  private readonly changed = new Set<Destination>();
  private readonly check: Alarm;
  private readonly reviewAlarm: Alarm;

  constructor(
    private readonly context: Pick<Context, "clock">,
    private readonly bypass: Bypass,
    private readonly view: NativeView,
  ) {
    this.check = context.clock.alarm(() => {
      for (const destination of this.changed) this.keepIfNative(destination);
      this.changed.clear();
    });
    this.reviewAlarm = context.clock.alarm(() => this.review());
  }

  /** A packet for `eid` is being forwarded natively. */
  learnDestination(eid: Eid): void {
    const prefix = this.destinations.longest(eid) ? undefined : this.view.nativePrefix(eid);
    if (!prefix) return;
    const now = this.context.clock.now();
    for (const inner of this.destinations.within(prefix)) this.forget(inner);
    const [oldest] = this.byAge.size >= MAX_DESTINATIONS ? this.byAge : [];
    if (oldest) this.forget(oldest);
    const destination = {
      prefix,
      eid,
      until: this.view.inSites(eid) ? now + SITE_LIFETIME : Number.POSITIVE_INFINITY,
    };
    this.destinations.set(prefix, destination);
    this.byAge.add(destination);
    this.bypass.add("destination", prefix);
    this.reviewAlarm.by(now + REVIEW_INTERVAL);
  }

  /** A packet has come from `eid`, which is not one of this router's EIDs. It may be the router's own address. */
  learnSource(eid: Eid, isOwn: boolean): void {
    if ([...this.sources].some((prefix) => covers(prefix, eid))) return;
    const widest = isOwn ? eid.length : SUBNET[eid.bytes.length === 4 ? "ipv4" : "ipv6"];
    const prefix = withLength(eid, Math.min(Math.max(this.view.localClearance(eid), widest), eid.length));
    // The router's own packets have the unspecified address as their source when their route is chosen.
    if (prefix.bytes.every((byte) => byte === 0)) return;
    this.localChanged(prefix);
    const [oldest] = this.sources.size >= MAX_SOURCES ? this.sources : [];
    if (oldest) this.localChanged(oldest);
    this.sources.add(prefix);
    this.bypass.add("source", prefix);
  }

  /** This router's own EIDs have changed in `prefix`. */
  localChanged(prefix: Eid): void {
    for (const source of this.sources)
      if (overlaps(source, prefix) && this.sources.delete(source)) this.bypass.remove("source", source);
  }

  /** A mapping has changed. The check waits a moment, since a refresh removes an entry and puts it back. */
  mappingChanged(prefix: Eid): void {
    if (this.byAge.size === 0) return;
    for (const each of [...this.destinations.allCovering(prefix), ...this.destinations.within(prefix)])
      this.changed.add(each);
    if (this.changed.size > 0) this.check.by(0);
  }

  /** Checks every destination again. */
  review(): void {
    const now = this.context.clock.now();
    for (const destination of this.byAge) {
      if (now >= destination.until) this.forget(destination);
      else if (this.keepIfNative(destination))
        this.view.keepKnown(destination.eid, now + 3 * REVIEW_INTERVAL);
    }
    if (this.byAge.size > 0) this.reviewAlarm.by(now + REVIEW_INTERVAL);
  }

  private keepIfNative(destination: Destination): boolean {
    const prefix = this.view.nativePrefix(destination.eid);
    if (prefix && covers(prefix, destination.prefix)) return true;
    this.forget(destination);
    // The rest of the prefix may still be native, and a masqueraded connection there must not reach the tunnel.
    if (prefix) this.learnDestination(destination.eid);
    return false;
  }

  private forget(destination: Destination): void {
    if (!this.byAge.delete(destination)) return;
    this.destinations.delete(destination.prefix);
    this.bypass.remove("destination", destination.prefix);
  }
}
