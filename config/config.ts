/** A configuration that has been checked. docs/reference/configuration.md describes the file that it comes from. */

import type { DnsOptions } from "../decent/dns/dns-client.ts";
import type { PullSettings } from "../decent/pull/pull-directory.ts";
import type { GroupName } from "../decent/push/group.ts";
import type { Underlay } from "../host/host.ts";
import type { DeviceOptions } from "../host/tunnels.ts";
import type { RegistrationLimits } from "../mapserver/limits.ts";
import type { ScspOptions } from "../mapserver/scsp/scsp-server.ts";
import type { Site } from "../mapserver/sites.ts";
import type { Key, Signing } from "../wire/auth.ts";
import type { Eid } from "../wire/eid.ts";
import type { Endpoint, Ip } from "../wire/ip.ts";
import type { SecPolicy } from "../wire/otk.ts";
import type { InstanceOptions } from "../xtr/data/instance.ts";
import type { ProbeOptions } from "../xtr/data/reachability.ts";
import type { EidOptions, Rloc } from "../xtr/etr/local-eid.ts";
import type { NerdConfig } from "./nerd.ts";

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

export interface PubSubConfig {
  readonly keys: readonly Key[];
  readonly signing: Signing;
  readonly subscribe: readonly Eid[];
}

export interface ScspConfig extends ScspOptions {
  /** None where the group or the sets are the peers. */
  readonly peers: readonly Ip[];
}

export interface DncpConfig {
  /** None where they are chosen from the group or the sets. */
  readonly peers: readonly Ip[];
  /** Where peers are also found by multicast. */
  readonly device: string | undefined;
  readonly readOnly: boolean;
  /** RFC 7787 §8. Certificates and keys are PEM. */
  readonly trust:
    | { readonly method: "psk"; readonly keys: readonly Key[] }
    | { readonly method: "pki"; readonly cert: string; readonly key: string; readonly ca: string }
    | {
        readonly method: "consensus";
        readonly identity: { readonly cert: string; readonly key: string } | undefined;
        readonly trusted: readonly string[];
        readonly firstUse: boolean;
      };
}

export interface DnsSettings extends DnsOptions {
  /** Milliseconds. */
  readonly refresh: number;
}

export interface PullMode extends PullSettings {
  readonly mode: "pull";
  readonly domain: string;
  readonly dns: DnsSettings;
}

/** One mapping system, and this node's part in it. */
export interface SystemConfig {
  readonly name: string;
  readonly pubsub: PubSubConfig | undefined;
  readonly scsp: ScspConfig | undefined;
  readonly sites: readonly Site[];
  readonly eids: readonly EidOptions[];
  readonly directory: FixedMode | GroupMode | PullMode;
}

export interface TunnelConfig extends InstanceOptions, Omit<DeviceOptions, "ownPrefixes"> {}

export interface Limits extends RegistrationLimits {
  /** Messages a second, or Infinity. */
  readonly perSourceRate: number;
  /** Bytes a second to one ITR-RLOC, or Infinity. */
  readonly replyBytes: number;
  readonly cacheEntries: number;
  readonly subscriptions: number;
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
  readonly lispSec: SecPolicy | undefined;
  /** Where the metrics and the status page are served. */
  readonly http: Endpoint | undefined;
  /** The core, where there are layers. */
  readonly system: SystemConfig;
  readonly layers: readonly SystemConfig[];
  readonly dncp: DncpConfig | undefined;
  readonly nerd: NerdConfig | undefined;
  readonly tunnels: readonly TunnelConfig[];
  readonly probing: ProbeOptions | undefined;
}
