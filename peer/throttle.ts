import type { Context } from "../host/context.ts";
import type { Datagram } from "../host/host.ts";
import { byteAt } from "../wire/bytes.ts";
import { Type } from "../wire/header.ts";
import { CONTROL_PORT, type Endpoint, includesIp } from "../wire/ip.ts";
import { RateLimiter } from "./rate-limiter.ts";

export interface RateLimits {
  /** Messages a second, or Infinity. */
  readonly perSourceRate: number;
  /** Bytes a second to one ITR-RLOC, or Infinity. */
  readonly replyBytes: number;
}

/** Limits the bytes sent to an address, so that forged requests cannot flood it. */
export interface Meter {
  /** Whether so many more bytes may go to an address that may never have asked. If so, they are counted. */
  allowsBytes(to: Endpoint, bytes: number, isProtected: boolean): boolean;
}

/**
 * The rate limits. Each kind of traffic has its own allowance. Anyone can forge lookups from a router's
 * address, and those must not use up the allowance for its Map-Registers or for its protected replies.
 */
export class Throttle implements Meter {
  private readonly lookups: RateLimiter;
  private readonly others: RateLimiter;
  private readonly plainReplies: RateLimiter;
  private readonly protectedReplies: RateLimiter;

  constructor(
    private readonly context: Context,
    limits: () => RateLimits,
  ) {
    const make = (rate: () => number): RateLimiter => new RateLimiter(context.clock, rate, seed);
    const seed = context.random.u32();
    this.lookups = make(() => limits().perSourceRate);
    this.others = make(() => limits().perSourceRate);
    this.plainReplies = make(() => limits().replyBytes);
    this.protectedReplies = make(() => limits().replyBytes);
  }

  /**
   * Whether a datagram is within its sender's rate. Only its first byte is read, so a refusal costs no
   * decoding.
   */
  admits({ buffer, start, from, to }: Datagram): boolean {
    const type = to.port === CONTROL_PORT ? byteAt(buffer, start) >> 4 : undefined;
    return this.charge(type === Type.ecm || type === Type.mapRequest ? this.lookups : this.others, from, 1);
  }

  /** Counts `count` more lookups against a sender whose request causes that much extra work. */
  allowsMore(from: Endpoint, count: number): boolean {
    return this.isSelf(from) || this.charge(this.lookups, from, count);
  }

  allowsBytes(to: Endpoint, bytes: number, isProtected: boolean): boolean {
    const limiter = isProtected ? this.protectedReplies : this.plainReplies;
    if (limiter.allows(to.ip, bytes) || this.isSelf(to)) return true;
    this.context.drops.count(
      "reply-limited",
      to,
      () => "an address would be sent more than limits.reply-bytes",
    );
    return false;
  }

  private charge(limiter: RateLimiter, from: Endpoint, count: number): boolean {
    if (limiter.allows(from.ip, count)) return true;
    this.context.drops.count("rate-limited", from, () => "a source sends faster than limits.per-source-rate");
    return false;
  }

  private isSelf({ ip, port }: Endpoint): boolean {
    return port === CONTROL_PORT && includesIp(this.context.network.rlocs, ip);
  }
}
