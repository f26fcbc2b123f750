import type { Context } from "../../host/context.ts";
import type { Disk } from "../../host/host.ts";
import { compareBytes } from "../../wire/bytes.ts";
import { asGroup, type Eid } from "../../wire/eid.ts";
import { formatIp, type Ip, includesIp, ipKey } from "../../wire/ip.ts";
import type { Directory, DirectoryWatcher, Target } from "../directory.ts";
import type { DnsClient } from "../dns-client.ts";
import { DnsName } from "../dns-name.ts";
import type { PullHash } from "./hash.ts";

/** Names whose first lookups start together, and the pause before the next such batch. */
const BATCH = 32;
const BATCH_PAUSE = 20;

export interface PullOptions {
  readonly domain: string;
  readonly dnsRefresh: number;
  /** Whether an EID touches the sites' space. */
  readonly inSites: (eid: Eid) => boolean;
}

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
}

export function setName(index: number, domain: string): string {
  return `${index}.${domain}`;
}

/** RFC 9962 §5: the Map-Servers of an EID are the addresses of the DNS name that it hashes to. */
export class PullDirectory implements Directory {
  private readonly sets: readonly MapServerSet[];
  private readonly watchers: DirectoryWatcher[] = [];
  private readonly indexes = new WeakMap<Eid, readonly number[]>();
  private inAnySet = false;
  private onReady: (() => void) | undefined;

  constructor(
    private readonly context: Pick<Context, "clock" | "log" | "network"> & { readonly disk: Disk },
    client: DnsClient,
    readonly hash: PullHash,
    private readonly options: PullOptions,
  ) {
    this.sets = Array.from({ length: hash.settings.modulus }, (_, index) => {
      const name = setName(index, options.domain);
      const onResult = (changed: boolean): void => this.update(set, changed);
      const dns = new DnsName(context, client, { name, refresh: options.dnsRefresh, onResult });
      const set: MapServerSet = { dns, reachable: [], self: false };
      return set;
    });
  }

  /** Calls `ready` once every name has been tried. */
  start(ready: () => void): void {
    this.onReady = ready;
    for (const [index, set] of this.sets.entries()) set.dns.start(Math.floor(index / BATCH) * BATCH_PAUSE);
  }

  mapServersFor(eid: Eid): readonly Target[] {
    const indexes = this.indexes.get(eid) ?? this.hash.setsOf(eid);
    this.indexes.set(eid, indexes);
    const addresses = new Map(
      indexes.flatMap((index) => this.sets[index]?.reachable ?? []).map((ip) => [ipKey(ip), ip]),
    );
    return [...addresses.values()].sort(compareBytes).map((address) => ({ address }));
  }

  mapResolversFor(eid: Eid): readonly Ip[] | "self" {
    // A Map-Server has every site, so it knows what is no EID at all. Another node may have only its own.
    if (this.inAnySet && !this.options.inSites(eid) && !this.options.inSites(asGroup(eid))) return "self";
    const set = this.sets[this.hash.blockOf(eid).index];
    return set?.self ? "self" : (set?.reachable ?? []);
  }

  addressFor(eid: Eid): Ip | undefined {
    return this.sets[this.hash.blockOf(eid).index]?.reachable.find((ip) =>
      includesIp(this.context.network.rlocs, ip),
    );
  }

  blockLength(eid: Eid): number {
    return this.hash.blockOf(eid).length;
  }

  watch(watcher: DirectoryWatcher): void {
    this.watchers.push(watcher);
  }

  list(): SetView[] {
    return this.sets.map(({ dns, self, reachable }, index) => ({
      index,
      name: dns.name,
      servers: dns.addresses.map(formatIp),
      self,
      problem:
        dns.problem ?? (reachable.length === 0 ? "no server is reachable from this node's RLOCs" : undefined),
    }));
  }

  private update(set: MapServerSet, changed: boolean): void {
    if (changed) {
      const { network } = this.context;
      set.reachable = set.dns.addresses.filter((ip) => network.canReach(ip));
      set.self = set.reachable.some((ip) => includesIp(network.rlocs, ip));
      this.inAnySet = this.sets.some(({ self }) => self);
      for (const watcher of this.watchers) watcher.changed();
    }
    const ready = this.onReady;
    if (!ready || !this.sets.every(({ dns }) => dns.tried)) return;
    this.onReady = undefined;
    ready();
  }
}
