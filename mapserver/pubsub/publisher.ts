/**
 * The Map-Server's side of Publish/Subscribe (RFC 9437). A subscription passes through these steps:
 *
 *   1. resolver/responder.ts hands a Map-Request with the N bit to `subscribe`, which checks its nonce and
 *      the limits, and records it in subscriptions.ts.
 *   2. The current answer, from resolver/lookup.ts, goes to the ITR in a Map-Notify. mapserver/notifier.ts
 *      repeats that until a Map-Notify-Ack comes, which proves that the ITR has the key.
 *   3. When store/store.ts reports a change, each subscription that overlaps the prefix queues it.
 *   4. `publishNext` sends the queued prefixes, each in a Map-Notify. If one is never acknowledged, the
 *      subscription ends.
 */

import type { Context } from "../../host/context.ts";
import type { Lookup } from "../../resolver/lookup.ts";
import type { Change } from "../../store/mapping.ts";
import { answerFrom } from "../../store/overlap.ts";
import type { MappingStore } from "../../store/store.ts";
import { MAC_OFFSET, type Signing } from "../../wire/auth.ts";
import {
  asGroup,
  covers,
  type Eid,
  eidKey,
  isGroupEid,
  sameEid,
  withLength,
  withPaddingOf,
} from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { type Identity, type Nonce, nextNonce, nonceDistance } from "../../wire/header.ts";
import { type Endpoint, formatEndpoint, type Ip, ipKey } from "../../wire/ip.ts";
import { withRegisteredLength } from "../../wire/map-version.ts";
import { Action, emptyRecord, type MappingRecord, recordSize, sameRecord } from "../../wire/record.ts";
import { wantsRegisteredLength } from "../../wire/site-id.ts";
import type { Notifier } from "../notifier.ts";
import { type Subscription, Subscriptions, subscriberOf } from "./subscriptions.ts";

/** RFC 9437 §5: how long a subscription to unregistered space lasts. */
const SHORT_LIFETIME = 15 * 60_000;
/**
 * How long any other subscription lasts: beyond its mapping's TTL, up to the longest time that an ITR caches.
 */
const LONG_LIFETIME = 24 * 3_600_000;
const MAX_PER_XTR = 8192;
/**
 * The most unconfirmed subscriptions from one sender. Anyone can ask to subscribe, but only an ITR with the
 * key can confirm, so this keeps a sender without the key from filling the table.
 */
const MAX_UNPROVEN = 4096;
const MAX_CHANGED = 1024;
/**
 * The largest record that is published. A large replication list is sent in IP fragments, up to this size.
 */
const MAX_RECORD = 32_768;
const MAX_EXCLUDED = 64;

export interface PublisherOptions {
  /** How to sign with the PubSubKey. */
  readonly signing: () => Signing;
  readonly limit: () => number;
  readonly blockLength: (eid: Eid) => number;
}

export interface Subscribe {
  readonly identity: Identity;
  readonly nonce: Nonce;
  readonly eid: Eid;
  readonly from: Endpoint;
  /** Who sent it here, which may be a Map-Resolver. */
  readonly sender: Ip;
}

export interface SubscriberView {
  readonly eid: string;
  readonly asked: string;
  readonly xtrId: string;
  readonly to: readonly string[];
  readonly state: "confirming" | "subscribed" | "publishing";
  readonly expiresIn: number;
}

/** Each subscription has at most one unacknowledged Map-Notify at a time. */
export class Publisher {
  private readonly subscriptions: Subscriptions;

  constructor(
    private readonly context: Pick<Context, "clock" | "network" | "drops">,
    private readonly store: MappingStore,
    private readonly lookup: Pick<Lookup, "decide" | "recordOf" | "matchedLength">,
    private readonly notifier: Notifier,
    private readonly options: PublisherOptions,
  ) {
    this.subscriptions = new Subscriptions(context.clock);
    store.watch((change) => {
      if (change.origin === "registered" && this.subscriptions.size > 0) this.onChange(change);
    });
  }

  get size(): number {
    return this.subscriptions.size;
  }

  /** Returns false where the request is to be treated as an ordinary one (RFC 9437 §5). */
  subscribe(request: Subscribe, to: readonly Endpoint[]): boolean {
    const { eid: asked, nonce } = request;
    const xtr = subscriberOf(request.identity);
    const former = this.subscriptions.over(xtr, asked).find((each) => sameEid(each.asked, asked));
    if (former && this.isReplay(request, former)) return true;
    const lengths = wantsRegisteredLength(request.identity);
    const verdict = this.lookup.decide(asked, this.maxRecordBytes(to), lengths);
    const records = verdict.by === "map-server" ? verdict.records : [];
    const [answer] = records;
    if (!answer || asGroup(asked) !== asked || recordSize(answer) > MAX_RECORD) return false;
    if (former) this.subscriptions.remove(former);
    const sender = ipKey(request.sender);
    const { subscriptions } = this;
    this.dropOldestUnproven(sender, request.from);
    if (subscriptions.size >= this.options.limit() || subscriptions.countOf(xtr) >= MAX_PER_XTR) {
      this.context.drops.count(
        "table-full",
        request.from,
        () => "a subscription is over the limit, and got a Map-Reply",
      );
      return false;
    }
    const scope = withLength(
      answer.eid,
      Math.min(answer.eid.length, Math.max(asked.length, this.options.blockLength(asked))),
    );
    const expires = this.context.clock.now() + (answer.locators.length > 0 ? LONG_LIFETIME : SHORT_LIFETIME);
    const state = {
      active: true,
      proven: false,
      excluded: [],
      changed: new Map(),
      cancel: undefined,
      slot: 0,
    };
    const subscription: Subscription = { xtr, sender, asked, scope, to, lengths, nonce, expires, ...state };
    this.subscriptions.add(subscription);
    // If the first answer covers only part of the requested range, the other mappings follow as publications.
    for (const { eid } of scope.length < answer.eid.length ? this.store.within("registered", scope) : []) {
      if (subscription.changed.size === MAX_CHANGED) {
        this.context.drops.count(
          "table-full",
          request.from,
          () => `a subscription to ${formatEid(scope)} was sent only ${MAX_CHANGED} mappings`,
        );
        break;
      }
      if (!covers(answer.eid, eid)) subscription.changed.set(eidKey(eid), eid);
    }
    this.notify(subscription, records);
    return true;
  }

  unsubscribe(request: Subscribe): void {
    const { eid, nonce, from } = request;
    const touched = this.subscriptions.over(subscriberOf(request.identity), eid);
    const byRequest = touched.filter(({ asked }) => sameEid(asked, eid));
    const exact = byRequest.length > 0 ? byRequest : touched.filter(({ scope }) => sameEid(scope, eid));
    const wider = touched.filter(
      ({ scope, excluded }) => covers(scope, eid) && excluded.length < MAX_EXCLUDED,
    );
    const affected = exact.length > 0 ? exact : wider;
    if (affected.length > 0 && affected.every((subscription) => this.isReplay(request, subscription))) return;
    for (const subscription of affected.filter((each) => nonceDistance(each.nonce, nonce) > 0)) {
      if (affected === wider) subscription.excluded.push(eid);
      else {
        subscription.cancel?.();
        subscription.active = false;
        subscription.nonce = nonce;
        this.subscriptions.keepFor(subscription, SHORT_LIFETIME);
      }
    }
    this.notifier.sendOnce(
      { nonce, records: [emptyRecord(eid, 0)], signing: this.options.signing(), unproven: true },
      from,
    );
  }

  *list(): Generator<SubscriberView> {
    for (const { scope, asked, xtr, to, active, proven, cancel, expires } of this.subscriptions.list()) {
      if (!active) continue;
      yield {
        eid: formatEid(scope),
        asked: formatEid(asked),
        xtrId: xtr,
        to: to.map(formatEndpoint),
        state: proven ? (cancel ? "publishing" : "subscribed") : "confirming",
        expiresIn: Math.ceil((expires - this.context.clock.now()) / 1000),
      };
    }
  }

  /**
   * At the limit, drops the sender's oldest unconfirmed subscription. A subscriber that has the key confirms
   * long before a flood of requests could make its subscription the oldest.
   */
  private dropOldestUnproven(sender: string, from: Endpoint): void {
    const waiting = this.subscriptions.unprovenOf(sender);
    const [oldest] = waiting;
    if (!oldest || waiting.size < MAX_UNPROVEN) return;
    this.subscriptions.remove(oldest);
    this.context.drops.count(
      "table-full",
      from,
      () => "too many subscriptions from one sender are unconfirmed",
    );
  }

  private isReplay({ nonce, from }: Subscribe, subscription: Subscription): boolean {
    if (nonceDistance(subscription.nonce, nonce) > 0) return false;
    this.context.drops.count(
      "replay",
      from,
      () => `a subscription's nonce for ${formatEid(subscription.asked)} does not rise`,
    );
    return true;
  }

  private maxRecordBytes(to: readonly Endpoint[]): number {
    const room = Math.min(...to.map(({ ip }) => this.context.network.room(ip)));
    return room - MAC_OFFSET - this.options.signing().macLength;
  }

  private onChange({ eid, previous }: Change): void {
    const subscriptions = this.subscriptions.touching(eid);
    const now = subscriptions.length > 0 ? this.store.get("registered", eid) : undefined;
    if (now?.proxy && previous && sameRecord(now.record, previous)) return;
    for (const subscription of subscriptions) {
      const { scope, excluded, changed } = subscription;
      const shadowed =
        !isGroupEid(eid) &&
        eid.length < scope.length &&
        (this.store.match("registered", scope)?.eid.length ?? 0) > eid.length;
      if (shadowed || excluded.some((prefix) => covers(prefix, eid))) continue;
      changed.set(eidKey(eid), eid);
      if (changed.size > MAX_CHANGED) {
        // The subscriber cannot keep up. Publishing the whole scope replaces or invalidates all that it has
        // cached there.
        changed.clear();
        changed.set(eidKey(scope), scope);
      }
      this.publishNext(subscription);
    }
  }

  private publishNext(subscription: Subscription): void {
    const [next] = subscription.changed;
    if (!next || subscription.cancel || !subscription.active) return;
    subscription.changed.delete(next[0]);
    subscription.nonce = nextNonce(subscription.nonce);
    const records = this.publication(subscription, next[1]);
    if (records[0]?.ttl) this.subscriptions.keepFor(subscription, LONG_LIFETIME);
    this.notify(subscription, records);
  }

  /**
   * The records to publish: the prefix with its more-specifics, as in a Map-Reply. If this node cannot give
   * that answer, a record with TTL 0, which makes the ITR send a Map-Request.
   */
  private publication({ scope, to }: Subscription, changed: Eid): MappingRecord[] {
    const eid = changed.length < scope.length ? scope : changed;
    const mapping = eid === changed ? this.store.get("registered", eid) : this.store.match("registered", eid);
    const records =
      mapping?.proxy &&
      recordSize(mapping.record) <= MAX_RECORD &&
      answerFrom(this.store, mapping, eid, eid.length, this.maxRecordBytes(to), this.lookup.recordOf);
    return records || [emptyRecord(eid, 0)];
  }

  private notify(subscription: Subscription, published: readonly MappingRecord[]): void {
    const { nonce, to, asked, scope } = subscription;
    const signing = this.options.signing();
    const unproven = !subscription.proven;
    const [first] = published;
    const length = subscription.lengths && first?.ttl ? this.lookup.matchedLength(first.eid) : undefined;
    const records = withRegisteredLength(published, length).map((record) => ({
      ...record,
      eid: withPaddingOf(asked, record.eid),
    }));
    const done = (acknowledged: boolean): void => {
      subscription.cancel = undefined;
      if (acknowledged) {
        this.subscriptions.prove(subscription);
        this.publishNext(subscription);
        return;
      }
      this.subscriptions.remove(subscription);
      // RFC 9437 §5: this tells an ITR whose acknowledgements were lost to subscribe again.
      const endRecord = { ...emptyRecord(scope, 0), action: Action.authFailure };
      for (const first of to.slice(0, 1))
        this.notifier.sendOnce({ nonce, records: [endRecord], signing, unproven }, first);
    };
    subscription.cancel = this.notifier.send({ nonce, records, signing, to, unproven, done });
  }
}
