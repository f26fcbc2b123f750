import type { Clock } from "../host/host.ts";
import { spread } from "../wire/bytes.ts";
import type { Ip } from "../wire/ip.ts";

const SLOTS = 16_384;
/** A source may send two seconds' worth at once. */
const BURST = 2000;

/** A rate for each source, in a table of fixed size: sources that share a slot share a rate. */
export class RateLimiter {
  /** When each slot's bucket will be full again. */
  private readonly fullAt = new Float64Array(SLOTS);

  constructor(
    private readonly clock: Clock,
    private readonly perSecond: number,
    private readonly seed: number,
  ) {}

  allows(source: Ip, messages = 1): boolean {
    if (this.perSecond === Number.POSITIVE_INFINITY) return true;
    const slot = spread(source, 0, source.length, this.seed) % SLOTS;
    const now = this.clock.now();
    const fullAt = Math.max(this.fullAt[slot] ?? 0, now) + (messages * 1000) / this.perSecond;
    if (fullAt > now + BURST) return false;
    this.fullAt[slot] = fullAt;
    return true;
  }
}
