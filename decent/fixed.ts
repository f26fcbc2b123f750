import type { Network } from "../host/host.ts";
import { type Ip, includesIp } from "../wire/ip.ts";
import type { Directory, Target } from "./directory.ts";

/** A classic mapping system: the configured Map-Servers, or with none, this node alone. */
export class FixedDirectory implements Directory {
  private readonly targets: readonly Target[];
  private readonly resolvers: readonly Ip[] | "self";

  constructor(network: Network, mapServers: readonly Ip[], mapResolvers: readonly Ip[]) {
    const servers = mapServers.length > 0 ? mapServers : network.rlocs.slice(0, 1);
    const resolvers = mapResolvers.length > 0 ? mapResolvers : servers;
    this.targets = servers.map((address) => ({ address }));
    this.resolvers = resolvers.some((ip) => includesIp(network.rlocs, ip)) ? "self" : resolvers;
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

  watch(): void {
    // The configuration does not change.
  }
}
