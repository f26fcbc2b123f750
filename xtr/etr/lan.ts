/**
 * The hosts of one prefix with `discover`, which several sites may share. Each host is in one of these states:
 *
 *     here    it has answered ARP or Neighbor Discovery on this router's interface, and is registered
 *     away    another router has registered it. It has a route into the tunnel, and this router answers for it
 *
 * A host that the kernel has only heard from is asked first, since it may have left since. One that is here is asked
 * again now and then, so a silent host stays registered, and one that has gone is withdrawn.
 */

import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import type { Neighbour, Neighbours } from "../../host/neighbours.ts";
import type { MappedRoutes } from "../../host/tunnels.ts";
import { covers, type Eid, eidKey, ipEid } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";

const REVIEW_INTERVAL = 5000;
/** How long after its last answer a host is asked again. */
const CHECK_INTERVAL = 20_000;
/** A host has gone when it has failed this often in a row. The kernel asks three times for each. */
const MAX_FAILURES = 2;
const ASK_INTERVAL = 1000;
const MAX_ASKED = 1024;

export interface LanParts {
  readonly prefix: Eid;
  readonly link: string;
  readonly neighbours: Neighbours;
  readonly routes: MappedRoutes | undefined;
  /** Returns whether there is room for the host. */
  register(host: Eid): boolean;
  withdraw(host: Eid): void;
  /** The locators of another router that has registered the host. */
  elsewhere(host: Eid): readonly string[];
}

export interface HostView {
  readonly address: string;
  readonly interface: string;
  readonly state: "here" | "away";
  /** Seconds since it last answered here. */
  readonly age?: number;
  /** The locators of the router that has it. */
  readonly at?: readonly string[];
}

interface Present {
  readonly host: Eid;
  readonly fixed: boolean;
  readonly answeredAt: number;
  failures: number;
}

export class Lan {
  private readonly here = new Map<string, Present>();
  private readonly away = new Map<string, Eid>();
  private readonly askedAt = new Map<string, number>();
  private readonly alarm: Alarm;

  constructor(
    private readonly context: Pick<Context, "clock" | "log">,
    readonly parts: LanParts,
  ) {
    this.alarm = context.clock.alarm(() => this.review());
    this.alarm.by(context.clock.now() + REVIEW_INTERVAL);
  }

  get size(): number {
    return this.here.size;
  }

  get awayHosts(): Eid[] {
    return [...this.away.values()];
  }

  /** Whether `eid` is a single host of the prefix. */
  contains(eid: Eid): boolean {
    return eid.length === eid.bytes.length * 8 && covers(this.parts.prefix, eid);
  }

  onNeighbour({ link, ip, state }: Neighbour): void {
    const host = ipEid(this.parts.prefix.iid, ip);
    if (link !== this.parts.link || !this.contains(host)) return;
    const known = this.here.get(eidKey(host));
    if (state === "reachable" || state === "fixed") this.arrived(host, state === "fixed");
    else if (state === "stale" && !known) this.ask(host);
    else if (state === "failed" && known && ++known.failures >= MAX_FAILURES) this.left(host);
  }

  /** Asks for a host that may be here, unless it is known to be, or has been asked for within `pause`. */
  ask(host: Eid, pause = ASK_INTERVAL): void {
    const key = eidKey(host);
    const now = this.context.clock.now();
    if (
      this.here.has(key) ||
      now - (this.askedAt.get(key) ?? -pause) < pause ||
      this.askedAt.size >= MAX_ASKED
    )
      return;
    this.askedAt.set(key, now);
    this.parts.neighbours.probe(this.parts.link, host.bytes);
  }

  /** A packet from this LAN goes to a host that is away. It may be back, and have spoken only to its neighbours. */
  sentTo(host: Eid): void {
    this.ask(host, REVIEW_INTERVAL);
  }

  /** A Map-Server has said that another router has the host now. */
  moved(host: Eid): void {
    if (!this.here.delete(eidKey(host))) return;
    this.askedAt.delete(eidKey(host));
    this.follow(host);
  }

  /** The host's mapping may have changed. */
  follow(host: Eid): void {
    const key = eidKey(host);
    const isAway = !this.here.has(key) && this.parts.elsewhere(host).length > 0;
    if (isAway === this.away.has(key)) return;
    if (isAway) this.away.set(key, host);
    else this.away.delete(key);
    this.setAway(host, isAway);
    // The other site has lost it, perhaps because it has come back here.
    if (!isAway) this.ask(host);
  }

  /** The kernel may have lost the routes and proxy entries. */
  restore(): void {
    for (const host of this.away.values()) this.setAway(host, true);
  }

  stop(): void {
    this.alarm.cancel();
    for (const host of this.away.values()) this.setAway(host, false);
    for (const { host } of this.here.values()) this.parts.withdraw(host);
  }

  *list(): Generator<HostView> {
    const now = this.context.clock.now();
    const { link, elsewhere } = this.parts;
    const addressOf = (host: Eid): string => formatEid(host).replace(/\/\d+$/, "");
    for (const { host, answeredAt } of this.here.values())
      yield {
        address: addressOf(host),
        interface: link,
        state: "here",
        age: Math.floor((now - answeredAt) / 1000),
      };
    for (const host of this.away.values())
      yield { address: addressOf(host), interface: link, state: "away", at: elsewhere(host) };
  }

  private arrived(host: Eid, fixed: boolean): void {
    const { clock, log } = this.context;
    const isNew = !this.here.has(eidKey(host));
    if (isNew && !this.parts.register(host)) return;
    this.here.set(eidKey(host), { host, fixed, answeredAt: clock.now(), failures: 0 });
    if (isNew) log.info({ eid: formatEid(host), interface: this.parts.link }, "a host is discovered");
    if (isNew) this.follow(host);
  }

  private left(host: Eid): void {
    this.context.log.info({ eid: formatEid(host), interface: this.parts.link }, "a host has gone");
    this.here.delete(eidKey(host));
    this.parts.withdraw(host);
  }

  private setAway(host: Eid, isAway: boolean): void {
    const { routes, neighbours, link } = this.parts;
    routes?.set(host, isAway);
    neighbours.proxy(link, host.bytes, isAway);
  }

  private review(): void {
    const { neighbours, link } = this.parts;
    const now = this.context.clock.now();
    this.askedAt.clear();
    for (const { host, fixed, answeredAt } of this.here.values())
      if (!fixed && now - answeredAt >= CHECK_INTERVAL) neighbours.probe(link, host.bytes);
    this.alarm.by(now + REVIEW_INTERVAL);
  }
}
