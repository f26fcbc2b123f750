/**
 * What is known of the locators that traffic uses: which paths to them work (path-prober.ts), and how large a
 * packet each path carries (mtu-search.ts). A locator that no traffic needs is not probed.
 */

import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import type { Tunnels } from "../../host/tunnels.ts";
import type { Path } from "../../peer/path.ts";
import { sameBytes } from "../../wire/bytes.ts";
import type { Eid } from "../../wire/eid.ts";
import { eidKey } from "../../wire/eid.ts";
import { type Ip, ipKey } from "../../wire/ip.ts";
import type { Requester } from "../itr/requester.ts";
import { leastMtu, MtuSearch } from "./mtu-search.ts";
import { PathProber, type ProbeOptions, quickTimeout } from "./path-prober.ts";
import { Probes } from "./probes.ts";

/** A locator is probed for this long after traffic last needed it. */
const IDLE = 60_000;
/** Traffic marks a locator as needed once a second. */
const RECENT = 2000;
const MAX_PROBED = 4096;
const MAX_USERS = 16;
/** How long a path MTU from the kernel is cached. */
const MTU_LIFETIME = 10_000;
const SAMPLE_INTERVAL = 1000;
const ASSUMED_MTU = 1500;

export interface RemoteRloc {
  readonly address: Ip;
  paths: readonly Path[];
  /** An EID that it has served lately, to name in probes. */
  eid: Eid;
  neededAt: number;
  /** The locators of that EID's mapping, this one included. */
  alternatives: readonly Ip[];
  /**
   * The last few mappings that have needed it, oldest first. Its router answers no probe for an EID that has moved
   * away, so each has a function that says whether it still lists the locator.
   */
  readonly users: Map<string, { readonly eid: Eid; readonly isListed: () => boolean }>;
}

/**
 * The first path that is up, or else the first that is not known to be down, or else the first. Undefined where
 * this router has no RLOC in the family.
 */
export function bestPath({ paths }: RemoteRloc): Path | undefined {
  let unprobed: Path | undefined;
  for (const path of paths) {
    if (path.state === "up") return path;
    if (path.state === "unprobed") unprobed ??= path;
  }
  return unprobed ?? paths[0];
}

export class Reachability {
  private readonly rlocs = new Map<string, RemoteRloc>();
  private readonly probers = new Map<Path, { readonly prober: PathProber; readonly search: MtuSearch }>();
  private readonly probes: Probes;
  private readonly sampler: Alarm;
  private sampledAt = 0;
  /** The sender of the last data packet, which saves a lookup for the next. */
  private last: { readonly address: Ip; readonly rloc: RemoteRloc | undefined } | undefined;

  constructor(
    private readonly context: Pick<Context, "clock" | "random" | "peers" | "log">,
    requester: Pick<Requester, "probe">,
    private readonly tunnels: Pick<Tunnels, "pathMtu" | "outbox" | "send">,
    private readonly options: ProbeOptions | undefined,
  ) {
    this.probes = new Probes(context.random, requester, tunnels);
    this.sampler = context.clock.alarm(() => this.sample());
  }

  /** The paths that are being probed. */
  get paths(): Path[] {
    return [...this.probers.keys()];
  }

  /** Notes that traffic for `eid` needs this locator, and starts to probe it. */
  need(
    address: Ip,
    eid: Eid,
    alternatives: readonly Ip[] = [address],
    isListed = (): boolean => true,
  ): RemoteRloc {
    const { clock, peers } = this.context;
    const known = this.rlocs.get(ipKey(address));
    const rloc = Object.assign(known ?? { address, paths: [], users: new Map() }, {
      eid,
      neededAt: clock.now(),
      alternatives,
    });
    const { users } = rloc;
    users.delete(eidKey(eid));
    users.set(eidKey(eid), { eid, isListed });
    const [oldest] = users.size > MAX_USERS ? users.keys() : [];
    if (oldest) users.delete(oldest);
    const paths = peers.track(address);
    if (known || (this.options && paths.length > 0 && this.rlocs.size < MAX_PROBED)) {
      if (!known) this.last = undefined;
      this.rlocs.set(ipKey(address), rloc);
      this.usePaths(rloc, paths);
    }
    rloc.paths = paths;
    return rloc;
  }

  /** This router's RLOCs or their links have changed, and with them the paths. */
  followRlocs(): void {
    for (const rloc of this.rlocs.values()) this.usePaths(rloc, this.context.peers.track(rloc.address));
    for (const [path, { prober }] of this.probers) {
      path.mtuUntil = 0;
      if (path.state === "down") prober.hurry();
    }
  }

  probeNow(paths: readonly Path[]): void {
    for (const path of paths) this.probers.get(path)?.prober.hurry();
  }

  /** A data packet has been sent on a path that was not silent. */
  sending(path: Path, now: number): void {
    path.silentSince = now;
    path.traffic.sentAt = now;
    if (path.state === "down") path.traffic.lostAt = now;
    this.probers.get(path)?.prober.onSilence(now);
  }

  /** A data packet has come. This is called for each. */
  heard(from: Ip, to: Ip, size: number): void {
    if (!this.last || (this.last.address !== from && !sameBytes(this.last.address, from)))
      this.last = { address: from, rloc: this.rlocs.get(ipKey(from)) };
    for (const path of this.last.rloc?.paths ?? []) {
      if (path.from !== to && !sameBytes(path.from, to)) continue;
      path.silentSince = undefined;
      path.traffic.in.packets++;
      path.traffic.in.bytes += size;
    }
  }

  /** The router at `address` sends data here and gets none back. Perhaps this node's packets to it are being lost. */
  reportsSilence(address: Ip): void {
    const rloc = this.rlocs.get(ipKey(address));
    if (rloc && this.context.clock.now() - rloc.neededAt < RECENT) this.hurryAll(rloc);
  }

  /** The largest outer packet for the path. `size` is that of the packet at hand, and `limit` the tunnel's largest. */
  mtuOf(path: Path, now: number, size: number, limit: number): number {
    if (now >= path.mtuUntil) {
      path.mtu = this.tunnels.pathMtu(path.from, path.to) ?? ASSUMED_MTU;
      path.mtuUntil = now + MTU_LIFETIME;
    }
    if (
      now >= path.checkMtuAt &&
      path.dataProbes &&
      path.state === "up" &&
      Math.min(size, path.mtu) > leastMtu(path.to)
    )
      this.probers.get(path)?.search.check(Math.min(path.mtu, limit));
    return Math.min(path.mtu, path.probedMtu);
  }

  private sample(): void {
    const now = this.context.clock.now();
    for (const { traffic } of this.probers.keys()) traffic.sample(Math.max(now - this.sampledAt, 1));
    this.sampledAt = now;
    if (this.probers.size > 0) this.sampler.by(now + SAMPLE_INTERVAL);
  }

  private hurryAll({ alternatives }: RemoteRloc): void {
    for (const address of alternatives)
      for (const path of this.rlocs.get(ipKey(address))?.paths ?? [])
        if (path.state !== "down") this.probers.get(path)?.prober.hurry();
  }

  /** Probes these paths to the locator from now on, and no others. */
  private usePaths(rloc: RemoteRloc, paths: readonly Path[]): void {
    const { context, probes, options } = this;
    if (paths === rloc.paths || !options) return;
    for (const path of rloc.paths.filter((each) => !paths.includes(each))) {
      this.probers.get(path)?.prober.stop();
      this.probers.get(path)?.search.stop();
      this.probers.delete(path);
    }
    rloc.paths = paths;
    const eid = (): Eid => rloc.eid;
    for (const path of paths.filter((each) => !this.probers.has(each))) {
      const isNeeded = (): boolean => this.keepIfNeeded(rloc);
      const prober = new PathProber(context, path, {
        probes,
        options,
        eid,
        isNeeded,
        inDoubt: () => this.hurryAll(rloc),
      });
      const search = new MtuSearch(path, {
        ...context,
        probes,
        eid,
        timeout: () => quickTimeout(path, options),
      });
      if (this.probers.size === 0) this.sampledAt = context.clock.now();
      this.probers.set(path, { prober, search });
      this.sampler.by(this.sampledAt + SAMPLE_INTERVAL);
    }
    if (paths.length === 0) this.rlocs.delete(ipKey(rloc.address));
  }

  private keepIfNeeded(rloc: RemoteRloc): boolean {
    const user = [...rloc.users.values()].findLast(({ isListed }) => isListed());
    if (user) rloc.eid = user.eid;
    if (user && this.context.clock.now() - rloc.neededAt <= IDLE) return true;
    const { paths } = rloc;
    this.usePaths(rloc, []);
    rloc.paths = paths;
    return false;
  }
}
