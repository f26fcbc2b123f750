/**
 * The node's one table of other routers: which addresses belong to one router, and which paths (path.ts) to
 * them work. Every protocol uses it, so once one has found that a path fails, the others avoid that path
 * without waiting for a timeout of their own. A message uses the table in these steps:
 *
 *   1. Its sender, such as mapserver/relay.ts or resolver/forwarder.ts, asks `pathTo` for the best path.
 *   2. If the message needs an answer, the sender reports the result to `answered` or `unanswered`.
 *   3. When a failed path answers again, the watchers are told, such as xtr/etr/registrar.ts.
 *
 * decent/push/contacts.ts says which addresses are one router's, and xtr/data/reachability.ts records the
 * results of RLOC-probes in the same paths.
 */

import type { Clock, Network } from "../host/host.ts";
import { sameBytes } from "../wire/bytes.ts";
import { type Ip, ipKey } from "../wire/ip.ts";
import { comparePaths, type Ends, makePath, type Path, sameEnds } from "./path.ts";

const MAX_ADDRESSES = 16_384;

export class Peers {
  /** The paths to each remote address, least recently used first. */
  private readonly paths = new Map<string, readonly Path[]>();
  /** Each router's addresses, by its identity and by each of them. */
  private readonly byIdentity = new Map<string, readonly Ip[]>();
  private readonly byAddress = new Map<string, readonly Ip[]>();
  private readonly watchers: ((address: Ip) => void)[] = [];

  constructor(
    private readonly clock: Pick<Clock, "now">,
    private readonly network: Pick<Network, "canReach" | "sourcesFor">,
  ) {}

  /**
   * Records that these addresses belong to one router. With none, forgets the router. Messages for one
   * address may then go to another, so call this only for a router that is trusted with all keys.
   */
  identify(identity: string, addresses: readonly Ip[]): void {
    const former = this.byIdentity.get(identity);
    for (const key of former?.map(ipKey) ?? [])
      if (this.byAddress.get(key) === former) this.byAddress.delete(key);
    this.byIdentity.delete(identity);
    if (addresses.length < 2) return;
    this.byIdentity.set(identity, addresses);
    for (const address of addresses) this.byAddress.set(ipKey(address), addresses);
  }

  /** Every address of the router at `address`, with that one first. */
  addressesOf(address: Ip): Ip[] {
    const all = this.byAddress.get(ipKey(address)) ?? [];
    return [address, ...all.filter((other) => !sameBytes(other, address))];
  }

  /** Every path to the router that has these addresses, the most promising first. */
  pathsTo(...addresses: readonly Ip[]): Path[] {
    const { network } = this;
    const all = new Map(addresses.flatMap((ip) => this.addressesOf(ip)).map((ip) => [ipKey(ip), ip]));
    const reachable = [...all].filter(([, ip]) => network.canReach(ip));
    return reachable.flatMap(([key, ip]) => this.paths.get(key) ?? this.make(ip)).sort(comparePaths);
  }

  /**
   * For a sender that cannot tell a lost message from a refused one: each further `attempt` takes the next
   * path.
   */
  pathTo(addresses: readonly Ip[], attempt = 0): Path | undefined {
    const paths = this.pathsTo(...addresses);
    return paths[attempt % paths.length];
  }

  /** The paths to this one address, in the order of this router's RLOCs. What is learned of them is kept. */
  track(address: Ip): readonly Path[] {
    const key = ipKey(address);
    const paths = this.paths.get(key) ?? this.make(address);
    this.paths.delete(key);
    this.paths.set(key, paths);
    const [oldest] = this.paths.size > MAX_ADDRESSES ? this.paths.keys() : [];
    if (oldest) this.paths.delete(oldest);
    return paths;
  }

  /** This router's RLOCs have changed. What was learned of the paths from those that remain is kept. */
  followRlocs(): void {
    for (const [key, paths] of this.paths) {
      const to = paths[0]?.to;
      const kept = (made: Path): Path => paths.find((path) => sameEnds(path, made)) ?? made;
      if (to) this.paths.set(key, this.make(to).map(kept));
      else this.paths.delete(key);
    }
  }

  answered(ends: Ends): void {
    if (this.note(ends, "answered") === "unanswered") for (const watcher of this.watchers) watcher(ends.to);
  }

  unanswered(ends: Ends): void {
    this.note(ends, "unanswered");
  }

  /** `watcher` is told of each address that answers again on a path that had failed. */
  watch(watcher: (address: Ip) => void): void {
    this.watchers.push(watcher);
  }

  /** Returns the outcome before this one. */
  private note({ from, to }: Ends, outcome: Path["outcome"]): Path["outcome"] | undefined {
    const path = this.track(to).find((each) => sameBytes(each.from, from));
    if (!path) return undefined;
    const former = path.outcome;
    path.outcome = outcome;
    path.triedAt = this.clock.now();
    return former;
  }

  private make(address: Ip): Path[] {
    return this.network.sourcesFor(address).map((from) => makePath(from, address));
  }
}
