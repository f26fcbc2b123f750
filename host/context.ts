import type { Peers } from "../peer/peers.ts";
import type { Drops } from "./drops.ts";
import type { Clock, Log, Network, Random } from "./host.ts";

/** The services that every role uses. */
export interface Context {
  readonly clock: Clock;
  readonly random: Random;
  readonly network: Network;
  readonly peers: Peers;
  readonly drops: Drops;
  readonly log: Log;
}

/** In milliseconds. A reload may change them, so they are read when they are needed. */
export interface Timing {
  /** The time between Map-Registers. */
  readonly interval: number;
  /** How long a registration lasts without a refresh (RFC 9301 §8.2). */
  readonly timeout: number;
}
