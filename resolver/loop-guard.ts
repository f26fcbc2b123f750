import type { Clock } from "../host/host.ts";
import { spread } from "../wire/bytes.ts";
import type { Eid } from "../wire/eid.ts";
import type { Nonce } from "../wire/header.ts";

const SLOTS = 4096;
/** A client's retries stay under this: they come a second apart. */
const MAX_PASSES = 4;
const QUIET = 900;
/** However slow the loop, it ends here. */
const MAX_SLOW_PASSES = 16;
const FORGET = 10_000;

/**
 * Ends the loops that routers with different settings or stale registrations can form. A forwarded
 * Map-Request may not be altered (RFC 9301 §8.3), so it has no hop count and is recognised instead.
 */
export class LoopGuard {
  private readonly marks = new Uint32Array(SLOTS);
  private readonly times = new Float64Array(SLOTS);
  private readonly weights = new Uint8Array(SLOTS);

  constructor(private readonly clock: Clock) {}

  /** How many times the request has been forwarded a second apart, or undefined where it may not be once more. */
  admit(nonce: Nonce, eid: Eid): number | undefined {
    const mark = spread(
      eid.bytes,
      0,
      eid.bytes.length,
      nonce.low ^ Math.imul(nonce.high ^ eid.iid, 0x9e3779b1),
    );
    const slot = mark % SLOTS;
    const now = this.clock.now();
    const gap = now - (this.times[slot] ?? 0);
    const seen = this.marks[slot] === mark && gap < FORGET ? (this.weights[slot] ?? 0) : 0;
    if (seen >= MAX_SLOW_PASSES) return undefined;
    this.marks[slot] = mark;
    this.times[slot] = now;
    this.weights[slot] = seen + (gap < QUIET ? MAX_SLOW_PASSES / MAX_PASSES : 1);
    return seen;
  }
}
