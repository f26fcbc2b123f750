/**
 * The directory of pull mode (RFC 9962 §5). The mapping table is divided among Map-Server sets, and the
 * servers of set n are the addresses of the DNS name `n.DOMAIN`. A message finds its servers like this:
 *
 *  1. hash.ts gives the index of the EID's set. A wide prefix may belong to several sets.
 *  2. ../dns/dns-name.ts has the addresses of that set. All sets are resolved in advance and kept fresh, so
 *     no message waits for its own DNS lookup.
 *  3. A Map-Register goes to every server of the EID's sets (`mapServersFor`). A Map-Request goes to one
 *     server of its set, or is answered here if this node is in that set (`mapResolversFor`).
 *
 * While the modulus is being changed (../dncp/resharder.ts), the old and the new one are both in use.
 */

import type { Context } from "../../host/context.ts";
import type { Disk } from "../../host/host.ts";
import { compareBytes } from "../../wire/bytes.ts";
import { asGroup, type Eid } from "../../wire/eid.ts";
import { distinctIps, formatIp, type Ip, includesIp, ipKey } from "../../wire/ip.ts";
import type { Directory, DirectoryWatcher, Target } from "../directory.ts";
import type { DnsClient } from "../dns/dns-client.ts";
import { DnsName } from "../dns/dns-name.ts";
import { type HashSettings, PullHash } from "./hash.ts";

/** Names whose first lookups start together, and the pause before the next such batch. */
const BATCH = 32;
const BATCH_PAUSE = 20;
/** The time that an ETR is given to register with a server, once it has seen that server in DNS. */
const REGISTRATION_TIME = 3000;

export interface PullOptions {
  readonly domain: string;
  readonly dnsRefresh: number;
  /** Whether a server is to be passed over, though DNS lists it. */
  readonly excludes: (address: Ip) => boolean;
  /** Whether this node holds a registration that covers an EID. */
  readonly isRegistered: (eid: Eid) => boolean;
  /** Whether an EID overlaps a prefix of the configured sites. */
  readonly inSites: (eid: Eid) => boolean;
}

/** The moduli in use. They are all the same, except while the modulus is being changed. */
export interface Sharding {
  /** The modulus for lookups. */
  readonly ask: number;
  /** A second modulus. The node also answers for the EIDs that hash to its sets under this one. */
  readonly alsoServe?: number | undefined;
  readonly register: readonly number[];
  /** A modulus that is not in use yet, but whose sets are already resolved in DNS. */
  readonly prepare?: number | undefined;
}

/** With no modulus the node waits to be given one. */
export type PullSettings = Omit<HashSettings, "modulus"> & { readonly modulus: number | undefined };

export interface SetView {
  readonly index: number;
  readonly name: string;
  readonly servers: readonly string[];
  /** Whether this node is one of them. */
  readonly self: boolean;
  readonly problem: string | undefined;
}

interface MapServerSet {
  readonly dns: DnsName;
  reachable: readonly Ip[];
  self: boolean;
  /**
   * Set if this node has just joined the set: its earlier servers, and when every ETR will have seen the
   * change.
   */
  joining?: { readonly earlier: readonly Ip[]; readonly until: number } | undefined;
}

export function setName(index: number, domain: string): string {
  return `${index}.${domain}`;
}

/** Holds the Map-Server sets, and the hash for each modulus in use. */
export class PullDirectory implements Directory {
  inAnySet = false;
  private readonly sets: MapServerSet[] = [];
  private readonly watchers: DirectoryWatcher[] = [];
  private hashes: {
    readonly ask?: PullHash;
    readonly alsoServe?: PullHash | undefined;
    readonly register: readonly PullHash[];
  } = { register: [] };
  private indexes = new WeakMap<Eid, readonly number[]>();
  private started = false;
  private onReady: (() => void) | undefined;

  constructor(
    private readonly context: Pick<Context, "clock" | "log" | "network"> & { readonly disk: Disk },
    private readonly client: DnsClient,
    private readonly settings: PullSettings,
    private readonly options: PullOptions,
  ) {
    const { modulus } = settings;
    // Set 0 exists under any modulus, and its servers can say which it is.
    if (modulus) this.reshard({ ask: modulus, register: [modulus] });
    else this.resize(1);
  }

  /** The hash that this node uses for lookups. */
  get hash(): PullHash | undefined {
    return this.hashes.ask;
  }

  /** The moduli under which this node registers. */
  get moduli(): number[] {
    return this.hashes.register.map(({ settings }) => settings.modulus);
  }

  /** Calls `ready` once every name has been tried. */
  start(ready: () => void): void {
    this.onReady = ready;
    this.started = true;
    this.lookUp(this.sets);
  }

  reshard({ ask, alsoServe, register, prepare = 0 }: Sharding): void {
    const held = this.hashes.register;
    const hashes = register.map(
      (modulus) =>
        held.find(({ settings }) => settings.modulus === modulus) ??
        new PullHash({ ...this.settings, modulus }),
    );
    const under = (modulus: number | undefined): PullHash | undefined =>
      hashes[register.indexOf(modulus ?? 0)];
    this.hashes = { ask: under(ask), alsoServe: under(alsoServe), register: hashes };
    this.indexes = new WeakMap();
    this.resize(Math.max(prepare, ...register));
    this.refresh();
  }

  /** Works out again who serves each set. */
  refresh(): void {
    for (const set of this.sets) this.review(set);
    this.changed();
  }

  mapServersFor(eid: Eid): readonly Target[] {
    const indexes = this.indexes.get(eid) ?? this.hashes.register.flatMap((hash) => hash.setsOf(eid));
    this.indexes.set(eid, indexes);
    const addresses = new Map(
      indexes.flatMap((index) => this.sets[index]?.reachable ?? []).map((ip) => [ipKey(ip), ip]),
    );
    return [...addresses.values()].sort(compareBytes).map((address) => ({ address }));
  }

  /** The servers of each set that `eid` registers with under one of the moduli in use. */
  setsUnder(modulus: number, eid: Eid): (readonly Ip[])[] {
    const hash = this.hashes.register.find(({ settings }) => settings.modulus === modulus);
    return hash?.setsOf(eid).map((index) => this.sets[index]?.reachable ?? []) ?? [];
  }

  mapResolversFor(eid: Eid): readonly Ip[] | "self" {
    // A Map-Server is configured with every site, so it can answer by itself for an address outside them.
    // Another node may know only its own site, and has to ask.
    if (this.inAnySet && !this.options.inSites(eid) && !this.options.inSites(asGroup(eid))) return "self";
    const set = this.setFor(eid);
    return set?.self ? (this.earlierServers(set, eid) ?? "self") : (set?.reachable ?? []);
  }

  addressFor(eid: Eid): Ip | undefined {
    return this.setFor(eid)?.reachable.find((ip) => includesIp(this.context.network.rlocs, ip));
  }

  blockLength(eid: Eid): number {
    return this.hash?.blockOf(eid).length ?? eid.length;
  }

  watch(watcher: DirectoryWatcher): void {
    this.watchers.push(watcher);
  }

  /** The sets that this node is in. */
  ownSets(): { index: number; servers: readonly Ip[] }[] {
    return this.sets.flatMap(({ self, dns }, index) => (self ? [{ index, servers: dns.addresses }] : []));
  }

  /** The other servers of the sets that this node is in. */
  otherServers(): Ip[] {
    const servers = this.sets.flatMap(({ self, reachable }) => (self ? reachable : []));
    return distinctIps(servers).filter((ip) => !includesIp(this.context.network.rlocs, ip));
  }

  /** The rows of `show sets`. */
  list(): SetView[] {
    return this.allSets().map((set) => ({ ...set, servers: set.servers.map(formatIp) }));
  }

  allSets(): (Omit<SetView, "servers"> & { readonly servers: readonly Ip[] })[] {
    return this.sets.map(({ dns, self, reachable }, index) => ({
      index,
      name: dns.name,
      servers: dns.addresses,
      self,
      problem:
        dns.problem ?? (reachable.length === 0 ? "no server is reachable from this node's RLOCs" : undefined),
    }));
  }

  private setFor(eid: Eid): MapServerSet | undefined {
    const { ask, alsoServe } = this.hashes;
    const other = alsoServe && this.sets[alsoServe.blockOf(eid).index];
    return other?.self ? other : ask && this.sets[ask.blockOf(eid).index];
  }

  /**
   * A server that has just joined a set may not have all its registrations yet. For an EID that it does not
   * hold, it asks the set's earlier servers instead of giving a negative reply.
   */
  private earlierServers(set: MapServerSet, eid: Eid): readonly Ip[] | undefined {
    if (set.joining && this.context.clock.now() >= set.joining.until) set.joining = undefined;
    if (!set.joining || this.options.isRegistered(eid)) return undefined;
    const remaining = set.joining.earlier.filter((ip) => includesIp(set.reachable, ip));
    return remaining.length > 0 ? remaining : undefined;
  }

  private resize(count: number): void {
    for (const { dns } of this.sets.splice(count)) dns.stop();
    const added = Array.from({ length: count - this.sets.length }, (_, offset) => {
      const name = setName(this.sets.length + offset, this.options.domain);
      const onResult = (changed: boolean): void => this.update(set, changed);
      const dns = new DnsName(this.context, this.client, {
        name,
        refresh: this.options.dnsRefresh,
        onResult,
      });
      const set: MapServerSet = { dns, reachable: [], self: false };
      return set;
    });
    this.sets.push(...added);
    if (this.started) this.lookUp(added);
  }

  private lookUp(sets: readonly MapServerSet[]): void {
    for (const [index, set] of sets.entries()) set.dns.start(Math.floor(index / BATCH) * BATCH_PAUSE);
  }

  private review(set: MapServerSet): void {
    const { clock, network } = this.context;
    const { reachable: earlier, self: wasIn } = set;
    set.reachable = set.dns.addresses.filter((ip) => network.canReach(ip) && !this.options.excludes(ip));
    set.self = set.reachable.some((ip) => includesIp(network.rlocs, ip));
    // The first DNS lookup does not count as joining, even though its A and AAAA answers arrive separately.
    if (set.self && !wasIn && set.dns.tried)
      set.joining = { earlier, until: clock.now() + set.dns.interval + REGISTRATION_TIME };
  }

  private changed(): void {
    this.inAnySet = this.sets.some(({ self }) => self);
    for (const watcher of this.watchers) watcher.changed();
  }

  private update(set: MapServerSet, changed: boolean): void {
    if (changed) {
      this.review(set);
      this.changed();
    }
    const ready = this.onReady;
    if (!ready || !this.sets.every(({ dns }) => dns.tried)) return;
    this.onReady = undefined;
    ready();
  }
}
