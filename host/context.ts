import type { Drops } from "./drops.ts";
import type { Clock, Log, Network, Random } from "./host.ts";

/** The services that every role uses. */
export interface Context {
  readonly clock: Clock;
  readonly random: Random;
  readonly network: Network;
  readonly drops: Drops;
  readonly log: Log;
}
