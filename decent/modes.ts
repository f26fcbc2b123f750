/** The ways in which a node can find its Map-Servers, as the configuration gives them. */
import type { Underlay } from "../host/host.ts";
import type { Site } from "../mapserver/sites.ts";
import type { Ip } from "../wire/ip.ts";
import { includesIp } from "../wire/ip.ts";
import type { DnsOptions } from "./dns/dns-client.ts";
import type { PeerName } from "./dns/peer-names.ts";
import type { PullSettings } from "./pull/pull-directory.ts";
import type { GroupName } from "./push/group.ts";

export interface FixedMode {
  readonly mode: "fixed";
  readonly mapServers: readonly PeerName[];
  readonly mapResolvers: readonly PeerName[];
  readonly dns: DnsSettings;
}

interface GroupSettings {
  readonly group: GroupName;
  readonly seeds: readonly PeerName[];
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

/** The routers that a mode's settings name. */
export function peersOf(mode: Mode): readonly PeerName[] {
  if (mode.mode === "fixed") return [...mode.mapServers, ...mode.mapResolvers];
  return mode.mode === "pull" ? [] : mode.seeds;
}

/** Whether, by the addresses written in its configuration, the node only uses other Map-Servers. */
export function isPlainXtr(directory: Mode, rlocs: readonly Ip[]): boolean {
  if (directory.mode !== "fixed") return directory.mode === "client";
  const peers = peersOf(directory);
  return peers.length > 0 && !peers.some((peer) => typeof peer !== "string" && includesIp(rlocs, peer));
}
