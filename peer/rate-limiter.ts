import type { Clock } from "../host/host.ts";
import { spread } from "../wire/bytes.ts";
import type { Ip } from "../wire/ip.ts";

const SLOTS = 16_384;
/** A source may send two seconds' worth at once. */
const BURST = 2000;

/**
 * A token bucket for each source address, in a hash table of fixed size. Sources that share a slot share a
 * bucket.
 */
export class RateLimiter {
  /** When each slot's bucket will be full again. */
  private readonly fullAt = new Float64Array(SLOTS);

  constructor(
    private readonly clock: Clock,
    private readonly perSecond: () => number,
    private readonly seed: number,
  ) {}

  /** A full bucket allows any one cost, however large. */
  allows(source: Ip, cost: number): boolean {
    const perSecond = this.perSecond();
    if (perSecond === Number.POSITIVE_INFINITY) return true;
    const slot = spread(source, 0, source.length, this.seed) % SLOTS;
    const now = this.clock.now();
    const owed = Math.max((this.fullAt[slot] ?? 0) - now, 0);
    const owing = owed + (cost * 1000) / perSecond;
    if (owed > 0 && owing > BURST) return false;
    this.fullAt[slot] = now + owing;
    return true;
  }
}
