import { bytesToHex } from "@noble/hashes/utils.js";
import type { Alarm, Clock } from "../../host/host.ts";
import { ExpiryQueue } from "../../store/expiry-queue.ts";
import { PrefixTable } from "../../store/prefix-table.ts";
import { type Eid, sameEid } from "../../wire/eid.ts";
import type { Identity, Nonce } from "../../wire/header.ts";
import type { Endpoint } from "../../wire/ip.ts";

export interface Subscription {
  /** The xTR-ID. */
  readonly xtr: string;
  /** The key of the address that its request came from. */
  readonly sender: string;
  readonly asked: Eid;
  /** The prefix whose changes it hears of: the wider of what it asked and what it was told. */
  readonly scope: Eid;
  readonly to: readonly Endpoint[];
  /** The subscriber has asked for the registered length of each mapping (wire/map-version.ts). */
  readonly lengths: boolean;
  /** The last nonce that was received or sent. */
  nonce: Nonce;
  /** False once it has unsubscribed, when only its nonce is kept against replay. */
  active: boolean;
  /** Whether it has acknowledged a Map-Notify, which proves that it has the key. */
  proven: boolean;
  /** More-specifics that it has unsubscribed from. */
  readonly excluded: Eid[];
  /** Prefixes that have changed since its last Map-Notify was made. */
  readonly changed: Map<string, Eid>;
  /** Stops the Map-Notify that is in flight, if one is. */
  cancel: (() => void) | undefined;
  expires: number;
  slot: number;
}

export function subscriberOf({ xtrId }: Identity): string {
  return bytesToHex(xtrId);
}

/** A Map-Server's subscriptions, by prefix, by xTR and by time of expiry. */
export class Subscriptions {
  private readonly byScope = new PrefixTable<Set<Subscription>>();
  private readonly byXtr = new Map<string, Set<Subscription>>();
  private readonly unproven = new Map<string, Set<Subscription>>();
  private readonly queue = new ExpiryQueue<Subscription>();
  private readonly alarm: Alarm;

  constructor(private readonly clock: Clock) {
    this.alarm = clock.alarm(() => {
      while (this.queue.first && this.queue.first.expires <= clock.now()) this.remove(this.queue.first);
      if (this.queue.first) this.alarm.by(this.queue.first.expires);
    });
  }

  get size(): number {
    return this.queue.size;
  }

  countOf(xtr: string): number {
    return this.byXtr.get(xtr)?.size ?? 0;
  }

  /** Oldest first. */
  unprovenOf(sender: string): ReadonlySet<Subscription> {
    return this.unproven.get(sender) ?? new Set();
  }

  /** The xTR's subscriptions whose scope touches `eid`, the one that asked for `eid` first. */
  over(xtr: string, eid: Eid): Subscription[] {
    const own = this.byXtr.get(xtr) ?? new Set<Subscription>();
    const found = [...this.byScope.allCovering(eid), ...this.byScope.within(eid)].flatMap((all) =>
      all.size < own.size
        ? [...all].filter((each) => own.has(each))
        : [...own].filter((each) => all.has(each)),
    );
    return [...new Set(found)].sort((a, b) => Number(sameEid(b.asked, eid)) - Number(sameEid(a.asked, eid)));
  }

  /** The active subscriptions whose scope covers `eid` or lies inside it. */
  touching(eid: Eid): Subscription[] {
    const sets = new Set([...this.byScope.allCovering(eid), ...this.byScope.within(eid)]);
    return [...sets].flatMap((all) => [...all]).filter(({ active }) => active);
  }

  *list(): Generator<Subscription> {
    for (const all of this.byScope.values()) yield* all;
  }

  add(subscription: Subscription): void {
    const { scope, xtr, sender } = subscription;
    this.byScope.set(scope, (this.byScope.get(scope) ?? new Set<Subscription>()).add(subscription));
    this.byXtr.set(xtr, (this.byXtr.get(xtr) ?? new Set<Subscription>()).add(subscription));
    this.unproven.set(sender, (this.unproven.get(sender) ?? new Set<Subscription>()).add(subscription));
    this.queue.add(subscription);
    this.alarm.by(subscription.expires);
  }

  prove(subscription: Subscription): void {
    this.stopAwaiting(subscription);
    subscription.proven = true;
  }

  keepFor(subscription: Subscription, lifetime: number): void {
    subscription.expires = this.clock.now() + lifetime;
    this.queue.update(subscription);
    this.alarm.by(subscription.expires);
  }

  remove(subscription: Subscription): void {
    const { scope, xtr } = subscription;
    if (!this.byXtr.get(xtr)?.delete(subscription)) return;
    if (this.countOf(xtr) === 0) this.byXtr.delete(xtr);
    const all = this.byScope.get(scope);
    if (all?.delete(subscription) && all.size === 0) this.byScope.delete(scope);
    this.queue.remove(subscription);
    subscription.active = false;
    subscription.cancel?.();
    this.stopAwaiting(subscription);
  }

  private stopAwaiting(subscription: Subscription): void {
    const waiting = this.unproven.get(subscription.sender);
    if (waiting?.delete(subscription) && waiting.size === 0) this.unproven.delete(subscription.sender);
  }
}
