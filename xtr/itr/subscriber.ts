import type { Context, Timing } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import { NO_ADDRESS } from "../../wire/address.ts";
import { type Key, type Signing, verifyWithAny } from "../../wire/auth.ts";
import { sameBytes } from "../../wire/bytes.ts";
import { covers, type Eid, eidKey, overlaps } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { type Identity, type Nonce, nextNonce, nonceDistance } from "../../wire/header.ts";
import { type Endpoint, formatIp, type Ip } from "../../wire/ip.ts";
import { type MapNotify, writeAcknowledgement } from "../../wire/map-register.ts";
import { recordsAnswering } from "../../wire/map-reply.ts";
import { Action, ttlMilliseconds } from "../../wire/record.ts";
import { MAX_LIFETIME, type MapCache } from "./map-cache.ts";
import type { Answer, AskOptions, Question, Requester } from "./requester.ts";

const MAX_SUBSCRIPTIONS = 4096;
/** The most feeds that one subscription keeps. Each is with a different Map-Server. */
const MAX_FEEDS = 4;
/**
 * How many publications may be missed in a row. It is small because anyone can get a signed Map-Notify with a
 * nonce of their choice, by sending a request to subscribe.
 */
const NONCE_WINDOW = 16;
/** Every third try is an ordinary request, which works whatever is wrong with the subscription. */
const PLAIN_EVERY = 3;
const SWEEP = 10_000;

/**
 * A subscription's state at one Map-Server: the series of Map-Notifies that one request to subscribe started.
 */
interface Feed {
  /** The last that was sent or accepted. */
  nonce: Nonce;
  /** Absent until the subscription is confirmed. */
  server?: Ip;
  /** What that server publishes. Another server may have confirmed a wider or a narrower prefix. */
  scope?: Eid;
  /** The lookup that waits for the confirmation. */
  waiting?: ((answer: Answer) => void) | undefined;
  /** It has unsubscribed, and waits only for the last Map-Notify. */
  ended?: boolean;
}

interface Subscription {
  readonly eid: Eid;
  scope: Eid;
  feeds: Feed[];
  until: number;
}

export interface SubscriberOptions {
  readonly identity: Identity;
  /** The PubSubKeys. */
  readonly keys: () => readonly Key[];
  /** A subscription is kept for the timeout at least. */
  readonly timing: Timing;
  /** Seconds that rise across restarts, whatever the clock says. */
  readonly seconds: () => number;
  /** Called with each prefix that a publication has changed. */
  readonly changed: (prefix: Eid) => void;
  /** Called with a prefix if the cached entries that it covers, or that cover it, may now be wrong. */
  readonly voided: (prefix: Eid) => void;
  /** Called when a Map-Server has dropped a subscription, or has published a TTL of 0 within it. */
  readonly stale: (eid: Eid) => void;
}

export interface SubscriptionView {
  readonly eid: string;
  readonly asked: string;
  readonly servers: readonly string[];
  readonly expiresIn: number;
}

/**
 * The ITR's side of Publish/Subscribe (RFC 9437): each lookup subscribes for as long as its answer is cached.
 */
export class Subscriber {
  private readonly subscriptions = new Map<string, Subscription>();
  private readonly alarm: Alarm;

  constructor(
    private readonly context: Pick<Context, "clock" | "network" | "peers" | "drops">,
    private readonly requester: Requester,
    private readonly cache: MapCache,
    private readonly options: SubscriberOptions,
  ) {
    this.alarm = context.clock.alarm(() => this.sweep());
  }

  /** Like `Requester.ask`, but answered by a Map-Notify where the Map-Server takes the subscription. */
  ask(eid: Eid, onAnswer: (answer: Answer) => void, options?: AskOptions): Question {
    let downgraded = false;
    const onDowngrade = (scope: Eid): void => {
      downgraded = true;
      plain.downgrade(scope);
      options?.onDowngrade?.(scope);
    };
    const plain = this.requester.ask(eid, onAnswer, { ...options, onDowngrade });
    const tries: { question: Question; feed: Feed }[] = [];
    let sends = 0;
    const send = (resolver: Ip, via?: Ip): void => {
      const subscription = downgraded || ++sends % PLAIN_EVERY === 0 ? undefined : this.subscriptionTo(eid);
      if (!subscription) {
        plain.send(resolver, via);
        return;
      }
      // A repeated nonce would be a replay.
      const floor = Math.max(
        ...subscription.feeds.map(({ nonce }) => nonce.high + 1),
        this.options.seconds(),
      );
      const question = this.requester.ask(eid, onAnswer, {
        ...options,
        onDowngrade,
        subscribing: { identity: this.options.identity, high: Math.floor(floor) },
      });
      const feed = { nonce: question.nonce, waiting: onAnswer };
      subscription.feeds = [
        feed,
        ...subscription.feeds.filter((each, index) => each.server || index < MAX_FEEDS),
      ];
      tries.push({ question, feed });
      question.send(resolver, via);
    };
    const close = (): void => {
      plain.close();
      for (const { question, feed } of tries) {
        question.close();
        feed.waiting = undefined;
      }
    };
    return { nonce: plain.nonce, send, close };
  }

  /** Returns whether the Map-Notify belongs to a subscription. */
  onMapNotify(notify: MapNotify, from: Endpoint): boolean {
    const found = this.feedOf(notify.nonce);
    if (!found) return false;
    const signing = verifyWithAny(notify, this.options.keys(), false);
    if (signing) this.accept(found.subscription, found.feed, notify, signing, from);
    else
      this.context.drops.count(
        "bad-mac",
        from,
        () => "a publication has a wrong MAC or none; compare pubsub keys",
      );
    return true;
  }

  /** Unsubscribes from everything. */
  stop(): void {
    for (const subscription of this.subscriptions.values()) this.unsubscribe(subscription);
  }

  *list(): Generator<SubscriptionView> {
    for (const { eid, scope, feeds, until } of this.subscriptions.values()) {
      const servers = feeds.flatMap(({ server, ended }) => (server && !ended ? [formatIp(server)] : []));
      const expiresIn = Math.max(Math.ceil((until - this.context.clock.now()) / 1000), 0);
      if (servers.length > 0) yield { eid: formatEid(scope), asked: formatEid(eid), servers, expiresIn };
    }
  }

  private subscriptionTo(eid: Eid): Subscription | undefined {
    const key = eidKey(eid);
    if (!this.subscriptions.has(key) && this.subscriptions.size >= MAX_SUBSCRIPTIONS) return undefined;
    const subscription = this.subscriptions.get(key) ?? { eid, scope: eid, feeds: [], until: 0 };
    this.subscriptions.set(key, subscription);
    subscription.until = Math.max(subscription.until, this.context.clock.now() + SWEEP);
    this.alarm.by(this.context.clock.now() + SWEEP);
    return subscription;
  }

  private feedOf(nonce: Nonce): { subscription: Subscription; feed: Feed } | undefined {
    for (const subscription of this.subscriptions.values()) {
      for (const feed of subscription.feeds) {
        const distance = nonceDistance(feed.nonce, nonce);
        if (distance >= 0 && distance <= (feed.server ? NONCE_WINDOW : 0)) return { subscription, feed };
      }
    }
    return undefined;
  }

  private accept(
    subscription: Subscription,
    feed: Feed,
    notify: MapNotify,
    signing: Signing,
    from: Endpoint,
  ): void {
    const { network } = this.context;
    const [first] = notify.records;
    if (
      feed.ended ||
      !first ||
      !notify.records.some(({ eid }) => overlaps(eid, feed.scope ?? subscription.scope))
    )
      return;
    if (first.action === Action.authFailure && first.locators.length === 0) {
      subscription.feeds = subscription.feeds.filter((each) => each !== feed);
      this.options.stale(subscription.eid);
      this.options.voided(feed.scope ?? subscription.scope);
      return;
    }
    // A repeat means that the acknowledgement was lost, so it is sent again.
    writeAcknowledgement(network.begin(), notify, signing);
    network.send(from, this.context.peers.pathTo([from.ip])?.from);
    if (!feed.server) this.confirm(subscription, feed, notify, from);
    else if (nonceDistance(feed.nonce, notify.nonce) > 0)
      this.apply(subscription, feed.scope ?? subscription.scope, notify, from.ip);
    feed.nonce = notify.nonce;
  }

  private confirm(subscription: Subscription, feed: Feed, notify: MapNotify, from: Endpoint): void {
    const { eid } = subscription;
    const records = recordsAnswering(notify.records, eid);
    const [best] = records;
    // A Map-Server confirms an unsubscription with such a record. Anyone can unsubscribe with this nonce, so
    // the record is not taken as an answer.
    if (best?.ttl === 0 && best.locators.length === 0) return;
    if (!best) {
      this.context.drops.count(
        "reply-not-covering",
        from,
        () => `a Map-Notify does not cover ${formatEid(eid)}`,
      );
      return;
    }
    // The Map-Server has replaced this ITR's earlier subscription there, so the older feed is dropped.
    const others = subscription.feeds.filter(
      (each) => each !== feed && !(each.server && sameBytes(each.server, from.ip)),
    );
    feed.server = from.ip;
    subscription.feeds = [feed, ...others].slice(0, MAX_FEEDS);
    const former = subscription.scope;
    subscription.scope = best.eid.length < eid.length ? best.eid : eid;
    feed.scope = subscription.scope;
    this.keep(subscription, best.ttl);
    // The other mappings inside the requested prefix follow as publications. Cached entries that are not
    // published again no longer exist, and are left to expire soon.
    if (best.eid.length > eid.length) this.cache.expireWithin(eid, this.options.timing.timeout);
    if (feed.waiting) feed.waiting({ records, from: from.ip, protected: true });
    else this.cache.learn(records, from.ip);
    // The subscription has become narrower, so changes to the rest of its former prefix may go unpublished.
    if (former.length < subscription.scope.length) this.options.voided(former);
  }

  /** Extends the subscription for as long as a record with this TTL stays in the cache. */
  private keep(subscription: Subscription, ttl: number): void {
    const cached = Math.min(ttlMilliseconds(ttl) ?? MAX_LIFETIME, MAX_LIFETIME);
    subscription.until = Math.max(
      subscription.until,
      this.context.clock.now() + Math.max(cached, this.options.timing.timeout),
    );
  }

  private apply(subscription: Subscription, scope: Eid, { records }: MapNotify, server: Ip): void {
    const { eid } = subscription;
    const relevant = records.filter((record) => overlaps(scope, record.eid));
    for (const record of relevant) {
      if (relevant.some((other) => other.eid.length < record.eid.length && covers(other.eid, record.eid)))
        continue;
      if (record.ttl === 0) {
        const prefix = covers(record.eid, scope) ? scope : record.eid;
        this.cache.removeOne(prefix);
        this.options.voided(prefix);
        this.options.stale(eid);
      } else {
        this.cache.learn(recordsAnswering(records, record.eid), server);
        this.keep(subscription, record.ttl);
      }
      this.options.changed(record.eid);
    }
  }

  private sweep(): void {
    const now = this.context.clock.now();
    for (const [key, subscription] of this.subscriptions) {
      if (subscription.until <= now && !this.unsubscribe(subscription)) this.subscriptions.delete(key);
    }
    if (this.subscriptions.size > 0) this.alarm.by(now + SWEEP);
  }

  /** RFC 9437 §5: a subscribing request whose one ITR-RLOC has no address. Returns whether any was sent. */
  private unsubscribe({ eid, feeds }: Subscription): boolean {
    const live = feeds.filter(({ server, ended }) => server && !ended);
    for (const feed of live) {
      feed.ended = true;
      feed.nonce = nextNonce(feed.nonce);
      const { nonce, server = new Uint8Array() } = feed;
      const fields = { flags: 0, nonce, itrRlocs: [NO_ADDRESS], identity: this.options.identity };
      const request = { type: "map-request", ...fields, records: [{ eid, subscribe: true }] } as const;
      this.requester.tell(request, server);
    }
    return live.length > 0;
  }
}
