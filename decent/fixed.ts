import type { Network } from "../host/host.ts";
import { type Ip, includesIp } from "../wire/ip.ts";
import type { Directory, DirectoryWatcher, Target } from "./directory.ts";

/** A classic mapping system: the configured Map-Servers, or with none, this node alone. */
export class FixedDirectory implements Directory {
  private targets: readonly Target[] = [];
  private resolvers: readonly Ip[] | "self" = "self";
  private readonly watchers: DirectoryWatcher[] = [];

  constructor(private readonly network: Network) {}

  use(mapServers: readonly Ip[], mapResolvers: readonly Ip[]): void {
    const { rlocs } = this.network;
    const servers = mapServers.length > 0 ? mapServers : rlocs.slice(0, 1);
    const resolvers = mapResolvers.length > 0 ? mapResolvers : servers;
    this.targets = servers.map((address) => ({ address }));
    this.resolvers = resolvers.some((ip) => includesIp(rlocs, ip)) ? "self" : resolvers;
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
