/** A configuration that has been checked. docs/configuration.md describes the file that it comes from. */
import type { DnsOptions } from "../decent/dns-client.ts";
import type { HashSettings } from "../decent/pull/hash.ts";
import type { Site } from "../mapserver/sites.ts";
import type { Eid } from "../wire/eid.ts";
import type { Ip } from "../wire/ip.ts";
import type { EidOptions, Rloc } from "../xtr/local-eid.ts";

export interface FixedMode {
  readonly mode: "fixed";
  readonly mapServers: readonly Ip[];
  readonly mapResolvers: readonly Ip[];
}

export interface PushMode {
  readonly mode: "push";
  /** The group's own EID, (*,G), and the site that holds the group's key. */
  readonly group: Eid;
  readonly site: Site;
  readonly seeds: readonly Ip[];
}

export interface DnsSettings extends DnsOptions {
  /** Milliseconds. */
  readonly refresh: number;
}

export interface PullMode extends HashSettings {
  readonly mode: "pull";
  readonly domain: string;
  readonly dns: DnsSettings;
}

/** One mapping system, and this node's part in it. */
export interface SystemConfig {
  readonly sites: readonly Site[];
  readonly eids: readonly EidOptions[];
  readonly directory: FixedMode | PushMode | PullMode;
}

export interface Limits {
  /** Messages a second, or Infinity. */
  readonly perSourceRate: number;
  readonly registrations: number;
  readonly cacheEntries: number;
}

export interface Config {
  /** Most preferred first. */
  readonly rlocs: readonly Rloc[];
  readonly stateDir: string;
  readonly mtu: number | undefined;
  /** Milliseconds. */
  readonly registerInterval: number;
  readonly registrationTimeout: number;
  readonly limits: Limits;
  readonly system: SystemConfig;
}
