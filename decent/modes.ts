/** The ways in which a node can find its Map-Servers, as the configuration gives them. */
import type { Underlay } from "../host/host.ts";
import type { Site } from "../mapserver/sites.ts";
import type { Ip } from "../wire/ip.ts";
import { includesIp } from "../wire/ip.ts";
import type { DnsOptions } from "./dns/dns-client.ts";
import type { PullSettings } from "./pull/pull-directory.ts";
import type { GroupName } from "./push/group.ts";

export interface FixedMode {
  readonly mode: "fixed";
  readonly mapServers: readonly Ip[];
  readonly mapResolvers: readonly Ip[];
}

interface GroupSettings {
  readonly group: GroupName;
  readonly seeds: readonly Ip[];
  readonly dns: DnsSettings;
}

export interface PushMode extends GroupSettings {
  readonly mode: "push";
  /** The site of the group's own EID, which holds the group's key. */
  readonly site: Site;
  readonly underlay: Underlay | undefined;
}

/** Uses a push group without being a member. */
export interface ClientMode extends GroupSettings {
  readonly mode: "client";
}

export type GroupMode = PushMode | ClientMode;

export interface DnsSettings extends DnsOptions {
  /** Milliseconds. */
  readonly refresh: number;
}

export interface PullMode extends PullSettings {
  readonly mode: "pull";
  readonly domain: string;
  readonly dns: DnsSettings;
}

export type Mode = FixedMode | GroupMode | PullMode;

/** Whether the node only uses other Map-Servers. */
export function isPlainXtr(directory: Mode, rlocs: readonly Ip[]): boolean {
  if (directory.mode !== "fixed") return directory.mode === "client";
  const peers = [...directory.mapServers, ...directory.mapResolvers];
  return peers.length > 0 && !peers.some((ip) => includesIp(rlocs, ip));
}
