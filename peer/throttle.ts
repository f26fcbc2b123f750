import type { Limits } from "../config/config.ts";
import type { Context } from "../host/context.ts";
import type { Datagram } from "../host/host.ts";
import type { Query } from "../resolver/query.ts";
import type { Meter } from "../resolver/reply.ts";
import { byteAt } from "../wire/bytes.ts";
import { Type } from "../wire/header.ts";
import { CONTROL_PORT, type Endpoint, includesIp } from "../wire/ip.ts";
import { RateLimiter } from "./rate-limiter.ts";

/**
 * The limits on rates. Each kind of traffic has its own allowance, so that lookups in a router's name, which anyone
 * can send, cost it neither its registrations nor its protected replies.
 */
export class Throttle implements Meter {
  private readonly lookups: RateLimiter;
  private readonly others: RateLimiter;
  private readonly plainReplies: RateLimiter;
  private readonly protectedReplies: RateLimiter;

  constructor(
    private readonly context: Context,
    limits: () => Limits,
  ) {
    const make = (rate: () => number): RateLimiter => new RateLimiter(context.clock, rate, seed);
    const seed = context.random.u32();
    this.lookups = make(() => limits().perSourceRate);
    this.others = make(() => limits().perSourceRate);
    this.plainReplies = make(() => limits().replyBytes);
    this.protectedReplies = make(() => limits().replyBytes);
  }

  /** Decides by the first byte, so that a refusal costs no decoding. */
  admits({ buffer, start, from, to }: Datagram): boolean {
    const type = to.port === CONTROL_PORT ? byteAt(buffer, start) >> 4 : undefined;
    return this.charge(type === Type.ecm || type === Type.mapRequest ? this.lookups : this.others, from, 1);
  }

  /** For a request that makes the work of `count` more. */
  allowsMore({ datagram: { from } }: Query, count: number): boolean {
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
