import type { Clock } from "../host/host.ts";
import { spread } from "../wire/bytes.ts";
import type { Eid } from "../wire/eid.ts";
import type { Nonce } from "../wire/header.ts";

const SLOTS = 4096;
/**
 * How often a request may pass at intervals under QUIET milliseconds. A client's retries come a second apart,
 * so they do not count towards this.
 */
const MAX_PASSES = 4;
const QUIET = 900;
/** How often a request may pass at longer intervals, so that a slow loop ends too. */
const MAX_SLOW_PASSES = 16;
const FORGET = 10_000;

/**
 * Ends the loops that routers with different settings or stale registrations can form. A forwarded
 * Map-Request may not be altered (RFC 9301 §8.3), so it has no hop count. Instead it is recognised by a hash
 * of its nonce and EID when it comes back.
 */
export class LoopGuard {
  private readonly hashes = new Uint32Array(SLOTS);
  private readonly times = new Float64Array(SLOTS);
  private readonly weights = new Uint8Array(SLOTS);

  constructor(private readonly clock: Clock) {}

  /**
   * Returns how often the request has been forwarded before, with a quick repeat counting as several, or
   * undefined if it must not be forwarded again.
   */
  admit(nonce: Nonce, eid: Eid): number | undefined {
    const hash = spread(
      eid.bytes,
      0,
      eid.bytes.length,
      nonce.low ^ Math.imul(nonce.high ^ eid.iid, 0x9e3779b1),
    );
    const slot = hash % SLOTS;
    const now = this.clock.now();
    const gap = now - (this.times[slot] ?? 0);
    const seen = this.hashes[slot] === hash && gap < FORGET ? (this.weights[slot] ?? 0) : 0;
    if (seen >= MAX_SLOW_PASSES) return undefined;
    this.hashes[slot] = hash;
    this.times[slot] = now;
    this.weights[slot] = seen + (gap < QUIET ? MAX_SLOW_PASSES / MAX_PASSES : 1);
    return seen;
  }

  /**
   * How often this xTR has lately tried to subscribe to `eid`. Each try has a new nonce (RFC 9437 §5), so its
   * xTR-ID is counted instead. That ends no loop, and so the count starts again where `admit` would refuse.
   */
  countSubscription(xtrId: Uint8Array, eid: Eid): number {
    return this.admit({ high: 0, low: spread(xtrId, 0, xtrId.length, 0) }, eid) ?? 0;
  }
}
