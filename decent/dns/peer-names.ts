/** The routers that the configuration gives by DNS name: seeds, Map-Servers, Map-Resolvers and peers. */

import type { Clock, Disk, Log } from "../../host/host.ts";
import { distinctIps, formatIp, type Ip } from "../../wire/ip.ts";
import type { DnsClient } from "./dns-client.ts";
import { DnsName } from "./dns-name.ts";

/** Another router's address, or a DNS name that stands for all its A and AAAA records. */
export type PeerName = Ip | string;

export function formatPeerName(peer: PeerName): string {
  return typeof peer === "string" ? peer : formatIp(peer);
}

/** Keeps the names of one mapping system's peers looked up. */
export class PeerNames {
  private readonly names = new Map<string, DnsName>();
  private readonly watchers: (() => void)[] = [];
  private onTried: (() => void) | undefined;
  private started = false;

  constructor(
    private readonly context: { readonly clock: Clock; readonly log: Log; readonly disk: Disk },
    private readonly client: DnsClient,
    /** The longest time between lookups, in milliseconds. */
    private readonly refresh: number,
  ) {}

  /** Follows the names among `peers`, and no others. */
  use(peers: readonly PeerName[]): void {
    for (const [name, dns] of this.names) {
      if (peers.includes(name)) continue;
      dns.stop();
      this.names.delete(name);
    }
    for (const name of peers) {
      if (typeof name !== "string" || this.names.has(name)) continue;
      const onResult = (changed: boolean): void => this.onResult(changed);
      const dns = new DnsName(this.context, this.client, { name, refresh: this.refresh, onResult });
      this.names.set(name, dns);
      if (this.started) dns.start();
    }
    this.onResult(false);
  }

  /** Calls `tried` once every name has been looked up, well or not. */
  start(tried: () => void): void {
    this.started = true;
    this.onTried = tried;
    for (const dns of this.names.values()) dns.start();
    this.onResult(false);
  }

  addressesOf(peers: readonly PeerName[]): Ip[] {
    return distinctIps(
      peers.flatMap((peer) => (typeof peer === "string" ? (this.names.get(peer)?.addresses ?? []) : [peer])),
    );
  }

  /** Whether one of `peers` is a name for which no address is known. */
  lacksAny(peers: readonly PeerName[]): boolean {
    return peers.some((peer) => this.addressesOf([peer]).length === 0);
  }

  list(): DnsName[] {
    return [...this.names.values()];
  }

  /** `changed` is called when a name's addresses have changed. */
  watch(changed: () => void): void {
    this.watchers.push(changed);
  }

  private onResult(changed: boolean): void {
    if (changed) for (const watcher of this.watchers) watcher();
    const tried = this.onTried;
    if (!tried || !this.list().every((dns) => dns.tried)) return;
    this.onTried = undefined;
    tried();
  }
}
