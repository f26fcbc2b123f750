import type { Network } from "../host/host.ts";
import { type Ip, includesIp } from "../wire/ip.ts";
import type { Directory, DirectoryWatcher, Target } from "./directory.ts";
import type { PeerName, PeerNames } from "./dns/peer-names.ts";
import type { FixedMode } from "./modes.ts";

/** A classic mapping system: the configured Map-Servers, or with none, this node alone. */
export class FixedDirectory implements Directory {
  private targets: readonly Target[] = [];
  private resolvers: readonly Ip[] | "self" = "self";
  /** Whether this node is one of the Map-Servers or Map-Resolvers. */
  includesSelf = false;
  private readonly watchers: DirectoryWatcher[] = [];

  constructor(
    private readonly network: Network,
    private readonly names: Pick<PeerNames, "addressesOf">,
  ) {}

  use({ mapServers, mapResolvers }: FixedMode): void {
    const { network, names } = this;
    const { rlocs } = network;
    const addressesOf = (peers: readonly PeerName[]): Ip[] =>
      names.addressesOf(peers).filter((ip) => network.canReach(ip));
    const servers = mapServers.length > 0 ? addressesOf(mapServers) : rlocs.slice(0, 1);
    const resolvers = mapResolvers.length > 0 ? addressesOf(mapResolvers) : servers;
    const isSelf = (ip: Ip): boolean => includesIp(rlocs, ip);
    const alone = mapServers.length + mapResolvers.length === 0;
    this.targets = servers.map((address) => ({ address }));
    this.resolvers = alone || resolvers.some(isSelf) ? "self" : resolvers;
    this.includesSelf = this.resolvers === "self" || (mapServers.length > 0 && servers.some(isSelf));
    for (const watcher of this.watchers) watcher.changed();
  }

  mapServersFor(): readonly Target[] {
    return this.targets;
  }

  mapResolversFor(): readonly Ip[] | "self" {
    return this.resolvers;
  }

  blockLength(): number {
    return 0;
  }

  watch(watcher: DirectoryWatcher): void {
    this.watchers.push(watcher);
  }
}
