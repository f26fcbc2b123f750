/**
 * A configuration that has been checked. docs/reference/configuration.md describes the file that it comes
 * from.
 */

import type { DncpConfig } from "../decent/dncp/options.ts";
import type { PeerName } from "../decent/dns/peer-names.ts";
import type { Mode } from "../decent/modes.ts";
import type { DeviceOptions } from "../host/tunnels.ts";
import type { RegistrationLimits } from "../mapserver/limits.ts";
import type { ScspOptions } from "../mapserver/scsp/scsp-server.ts";
import type { Site } from "../mapserver/sites.ts";
import type { RlocSetting } from "../peer/rloc-setting.ts";
import type { RateLimits } from "../peer/throttle.ts";
import type { Key, Signing } from "../wire/auth.ts";
import type { Eid } from "../wire/eid.ts";
import type { Endpoint } from "../wire/ip.ts";
import type { SecPolicy } from "../wire/otk.ts";
import type { InstanceOptions } from "../xtr/data/instance.ts";
import type { ProbeOptions } from "../xtr/data/path-prober.ts";
import type { EidOptions } from "../xtr/etr/local-eid.ts";
import type { NerdConfig } from "./nerd.ts";

export interface PubSubConfig {
  readonly keys: readonly Key[];
  readonly signing: Signing;
  readonly subscribe: readonly Eid[];
}

export interface ScspConfig extends ScspOptions {
  /** Empty if the peers are simply the members of the push group or of the Map-Server sets. */
  readonly peers: readonly PeerName[];
}

/** One mapping system, and this node's part in it. */
export interface SystemConfig {
  readonly name: string;
  readonly pubsub: PubSubConfig | undefined;
  readonly scsp: ScspConfig | undefined;
  readonly sites: readonly Site[];
  readonly eids: readonly EidOptions[];
  readonly directory: Mode;
}

export interface TunnelConfig extends InstanceOptions, Omit<DeviceOptions, "ownPrefixes" | "strictPrefixes"> {
  /** The interface for natively forwarded packets, where the file names one. */
  readonly nativeInterface: string | undefined;
}

export interface Limits extends RegistrationLimits, RateLimits {
  readonly cacheEntries: number;
  readonly subscriptions: number;
  readonly hosts: number;
}

export interface Config {
  /** Most preferred first. */
  readonly rlocs: readonly RlocSetting[];
  readonly stateDir: string;
  /** The kernel table whose routes the node registers. */
  readonly importTable: number | undefined;
  readonly mtu: number | undefined;
  /** Milliseconds. */
  readonly registerInterval: number;
  readonly registrationTimeout: number;
  readonly limits: Limits;
  readonly lispSec: SecPolicy | undefined;
  /** Where the metrics and the status page are served. */
  readonly http: Endpoint | undefined;
  /** The mapping system at the top level of the file. If there are layers, this is their core. */
  readonly system: SystemConfig;
  readonly layers: readonly SystemConfig[];
  readonly dncp: DncpConfig | undefined;
  readonly nerd: NerdConfig | undefined;
  readonly tunnels: readonly TunnelConfig[];
  readonly probing: ProbeOptions | undefined;
}
