/** Runs a `Lan` (xtr/etr/lan.ts) for each EID with `discover`, and connects it to the kernel and to its mapping system. */

import type { Alarm } from "../host/host.ts";
import type { Neighbours } from "../host/neighbours.ts";
import { formatAddress } from "../wire/describe.ts";
import { type Eid, eidKey, sameEid } from "../wire/eid.ts";
import { sharesLocator } from "../wire/record.ts";
import { type HostView, Lan } from "../xtr/etr/lan.ts";
import type { EidOptions } from "../xtr/etr/local-eid.ts";
import type { MappingSystem, NodeParts } from "./mapping-system.ts";
import type { Systems } from "./systems.ts";

/** A node that is not the Map-Server looks the hosts that are away up again, before their cached mappings expire. */
const REFRESH_INTERVAL = 20_000;
/** How long `doctor` reports that a host was turned away. */
const FULL_LIFETIME = 60_000;

interface Running {
  readonly lan: Lan;
  readonly system: MappingSystem;
}

export class HostDiscovery {
  private readonly running = new Map<string, Running>();
  /** The same, for the code that runs for each packet. */
  private lans: readonly Running[] = [];
  private readonly changes: [Lan, Eid][] = [];
  private readonly follow: Alarm;
  private readonly refresh: Alarm;
  private fullAt = Number.NEGATIVE_INFINITY;
  private watching = false;

  constructor(
    private readonly node: NodeParts,
    private readonly systems: Systems,
    private readonly neighbours: Neighbours,
  ) {
    const { clock } = node.context;
    // A refresh removes a cached mapping and puts it back, so a change is looked at a moment later.
    this.follow = clock.alarm(() => {
      for (const [lan, host] of this.changes.splice(0))
        if (this.lans.some((each) => each.lan === lan)) lan.follow(host);
    });
    this.refresh = clock.alarm(() => this.refreshAway());
  }

  /** Whether a host has lately been turned away for `limits.hosts`. */
  get isFull(): boolean {
    return this.node.context.clock.now() - this.fullAt < FULL_LIFETIME;
  }

  /** Starts and stops the LANs as the configuration and their interfaces say. */
  update(): void {
    const wanted = new Map<string, { system: MappingSystem; options: EidOptions }>(
      this.systems.all.flatMap((system) =>
        system.config.eids
          .filter((options) => options.discover && !system.eidInterfaces.problemOf(options))
          .map(
            (options) =>
              [
                `${system.config.name} ${options.interface} ${eidKey(options.eid)}`,
                { system, options },
              ] as const,
          ),
      ),
    );
    for (const [key, { lan, system }] of this.running) {
      if (wanted.has(key)) continue;
      lan.stop();
      if (!system.config.pubsub?.subscribe.some((eid) => sameEid(eid, lan.parts.prefix)))
        system.watchlist.remove(lan.parts.prefix);
      this.running.delete(key);
    }
    if (wanted.size > 0 && !this.watching) this.watch();
    for (const { lan } of this.running.values()) lan.restore();
    const added = [...wanted].filter(([key]) => !this.running.has(key));
    for (const [key, { system, options }] of added)
      this.running.set(key, { system, lan: this.makeLan(system, options) });
    this.lans = [...this.running.values()];
    for (const neighbour of added.length > 0 ? this.neighbours.list() : [])
      for (const { lan } of this.lans) lan.onNeighbour(neighbour);
  }

  stop(): void {
    for (const { lan } of this.lans) lan.stop();
    this.running.clear();
    this.lans = [];
  }

  /** A host that has moved here with its neighbour cache intact sends packets without asking for the router first. */
  sawSource(eid: Eid): void {
    for (const { lan, system } of this.lans)
      if (lan.contains(eid) && !system.store.get("local", eid)) lan.ask(eid);
  }

  sawDestination(eid: Eid): void {
    for (const { lan } of this.lans) if (lan.contains(eid)) lan.sentTo(eid);
  }

  /** A host that sends from another site needs a route back into the tunnel. */
  sawRemote(eid: Eid): void {
    for (const { lan, system } of this.lans)
      if (lan.contains(eid) && !system.store.get("cached", eid)) this.lookUp(system, eid);
  }

  /** Undefined if the system has no EID with `discover`. */
  list(system: MappingSystem): HostView[] | undefined {
    if (!system.config.eids.some(({ discover }) => discover)) return undefined;
    return this.lans.flatMap((each) => (each.system === system ? [...each.lan.list()] : []));
  }

  private watch(): void {
    const { host, config } = this.node;
    this.watching = true;
    this.neighbours.watch((neighbour) => {
      for (const { lan } of this.lans) lan.onNeighbour(neighbour);
    });
    for (const { device } of config().tunnels)
      host.tunnels?.device(device).hostRoutes?.watch(() => {
        for (const { lan } of this.lans) lan.restore();
      });
    for (const system of this.systems.all) {
      const lansOf = (eid: Eid): Lan[] =>
        this.lans.flatMap((each) => (each.system === system && each.lan.contains(eid) ? [each.lan] : []));
      system.store.watch(({ eid }) => {
        for (const lan of lansOf(eid)) this.followSoon(lan, eid);
      });
      system.moves.watch((eid) => {
        for (const lan of lansOf(eid)) {
          lan.moved(eid);
          this.lookUp(system, eid);
        }
      });
    }
    this.refresh.by(0);
  }

  private makeLan(system: MappingSystem, { eid: prefix, interface: link = "", ttl }: EidOptions): Lan {
    const { context, host, config } = this.node;
    const { store, registrar } = system;
    const device = config().tunnels.find(({ instance }) => instance === prefix.iid)?.device;
    const lan = new Lan(context, {
      prefix,
      link,
      neighbours: this.neighbours,
      routes: device ? host.tunnels?.device(device).hostRoutes : undefined,
      register: (eid) => {
        const hasRoom = this.lans.reduce((count, each) => count + each.lan.size, 0) < config().limits.hosts;
        if (!hasRoom) this.fullAt = context.clock.now();
        else if (!registrar.get(eid))
          system.addEid({ eid, ttl, proxyReply: true, merge: false }, "discovered");
        return hasRoom;
      },
      withdraw: (eid) => registrar.get(eid)?.kind === "discovered" && registrar.remove(eid),
      elsewhere: (eid) => {
        const [own, record] = [
          store.get("local", prefix)?.record,
          (store.get("registered", eid) ?? store.get("cached", eid))?.record,
        ];
        // The shared prefix may be given as an answer for one address, and then has this router's locators too.
        if (!record || registrar.get(eid) || (own && sharesLocator(own, record))) return [];
        return record.locators.map(({ address }) => formatAddress(address));
      },
    });
    for (const origin of ["registered", "cached"] as const)
      for (const { eid } of store.within(origin, prefix)) if (lan.contains(eid)) this.followSoon(lan, eid);
    // The answer for the prefix brings its hosts, and with PubSub each change of them.
    if (!system.decent.push) system.watchlist.add(prefix);
    return lan;
  }

  private followSoon(lan: Lan, host: Eid): void {
    this.changes.push([lan, host]);
    this.follow.by(0);
  }

  private lookUp({ itr, decent }: MappingSystem, host: Eid): void {
    if (decent.directory.mapResolversFor(host) !== "self" && !itr.isLookingUp(host) && !itr.isBusy)
      itr.resolve(host, () => undefined);
  }

  private refreshAway(): void {
    const now = this.node.context.clock.now();
    for (const { lan, system } of this.lans)
      for (const host of lan.awayHosts)
        if ((system.store.get("cached", host)?.entries[0]?.expires ?? 0) < now + 2 * REFRESH_INTERVAL)
          this.lookUp(system, host);
    this.refresh.by(now + REFRESH_INTERVAL);
  }
}
