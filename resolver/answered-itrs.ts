/**
 * Remembers which ITRs have cached which of this node's answers, so that each can be sent a
 * Solicit-Map-Request (SMR) when its answer stops being true. A requester counts as an ITR if it asks for the
 * reply at port 4342.
 */
import type { Context } from "../host/context.ts";
import type { Alarm, Disk } from "../host/host.ts";
import type { Meter } from "../peer/throttle.ts";
import { Handles } from "../store/handles.ts";
import { LazyFile } from "../store/lazy-file.ts";
import { sameBytes } from "../wire/bytes.ts";
import type { Eid } from "../wire/eid.ts";
import {
  CONTROL_PORT,
  type Endpoint,
  formatIp,
  type Ip,
  includesIp,
  ipKey,
  isAddressList,
  parseIp,
} from "../wire/ip.ts";
import { EVERYTHING, RequestFlag } from "../wire/map-request.ts";
import { ttlMilliseconds } from "../wire/record.ts";
import { HeldAnswers } from "./held-answers.ts";
import { itrEndpoints, type Query } from "./query.ts";
import { type RemoteItr, Solicitations } from "./solicitations.ts";

/**
 * The most that is remembered in all, and for the requests of one sender, since a sender can name any
 * ITR-RLOC. If an ITR's answer does not fit, that ITR is told of every change instead (`toldOfAll`).
 */
const LIMITS: Readonly<Usage> = { itrs: 16_384, answers: 200_000, toldOfAll: 1024 };
const SENDER_LIMITS: Readonly<Usage> = { itrs: 2048, answers: 50_000, toldOfAll: 64 };
/**
 * How often an SMR is sent to an ITR that is told of every change. Most changes do not concern it, so the SMR
 * is not repeated until it asks again.
 */
const UNCONFIRMED_SENDS = 2;
const MAX_TTL = 24 * 3_600_000;
/** Added to the TTL, since an ITR counts the TTL from when the answer arrives. */
const TRANSIT = 2000;
const SWEEP = 60_000;
const SAVE_PAUSE = 1000;

interface Usage {
  itrs: number;
  answers: number;
  toldOfAll: number;
}

interface Itr extends RemoteItr {
  /**
   * The key of the address that its first request came from. `usage` is what counts against that sender's
   * limits.
   */
  readonly sender: string;
  readonly usage: Usage;
  /** When the last of its answers expires. */
  until: number;
  /** Its number in the table of answers. */
  handle: number;
}

/** For each ITR: its address, the RLOC at which it asked, and its other addresses. */
type Saved = readonly string[][];

function isSaved(data: unknown): data is Saved {
  return Array.isArray(data) && data.every(isAddressList);
}

/** An ITR cannot tell that two of this node's addresses are one server, so it is counted once for each. */
function keyOf(address: Ip, local: Ip): string {
  return `${ipKey(address)} ${ipKey(local)}`;
}

export class AnsweredItrs {
  private readonly itrs = new Map<string, Itr>();
  private readonly handles = new Handles<Itr>();
  private readonly answers = new HeldAnswers();
  private readonly toldOfAll = new Set<Itr>();
  private readonly solicitations: Solicitations;
  private readonly file: LazyFile<Saved>;
  private readonly alarm: Alarm;
  private readonly total: Usage = { itrs: 0, answers: 0, toldOfAll: 0 };
  private readonly senders = new Map<string, Usage>();
  private last: Itr | undefined;

  constructor(
    private readonly context: Context,
    disk: Disk,
    meter: Meter,
  ) {
    const { clock, log } = context;
    this.solicitations = new Solicitations(context, meter);
    this.alarm = clock.alarm(() => this.sweep());
    this.file = new LazyFile({ clock, log, disk }, "itrs", () =>
      [...this.itrs.values()].map(({ address, local, others }) => [address, local, ...others].map(formatIp)),
    );
    for (const [address, local, ...others] of this.file.read(isSaved)?.map((each) => each.map(parseIp)) ?? [])
      if (address && local && includesIp(context.network.rlocs, local)) this.add(address, local, others);
  }

  /** The ITR that sent `query` for `asked` is given an answer for `prefix`, with this TTL. */
  note(query: Query, to: Endpoint, asked: Eid, prefix: Eid, ttl: number): void {
    const until = this.expiry(ttl);
    const itr = this.keepItrUntil(query, to, asked, prefix, until);
    if (!itr || ttl === 0 || this.toldOfAll.has(itr)) return;
    const outcome = this.answers.hold(prefix, itr.handle, until, this.hasRoom(itr.usage, "answers"));
    if (outcome === "added") this.count(itr, "answers", 1);
    if (outcome !== "absent") return;
    if (this.hasRoom(itr.usage, "toldOfAll")) {
      this.toldOfAll.add(itr);
      this.count(itr, "toldOfAll", 1);
    } else this.refuse(to);
  }

  /**
   * For a subscriber, which is told of changes by PubSub, and by an SMR only when this node has restarted.
   */
  noteAsker(query: Query, to: Endpoint, asked: Eid, prefix: Eid, ttl: number): void {
    this.keepItrUntil(query, to, asked, prefix, this.expiry(ttl));
  }

  /**
   * Finds or adds the ITR that sent `query`, and keeps it at least until `until`. It must be kept for as long
   * as any of its answers, which refer to it by its handle.
   */
  private keepItrUntil(query: Query, to: Endpoint, asked: Eid, prefix: Eid, until: number): Itr | undefined {
    const itr = to.port === CONTROL_PORT ? this.itrAt(query, to) : undefined;
    if (!itr) return undefined;
    itr.ownEid = query.request.sourceEid ?? itr.ownEid;
    itr.until = Math.max(itr.until, until);
    if (itr.pending.size > 0)
      this.solicitations.onAnswer(itr, asked, prefix, (query.request.flags & RequestFlag.smrInvoked) !== 0);
    return itr;
  }

  get isEmpty(): boolean {
    return this.itrs.size === 0;
  }

  /** Sends an SMR for each cached answer that overlaps `prefix`, except those that are `unaffected`. */
  changed(prefix: Eid, unaffected: (answered: Eid) => boolean = () => false): void {
    const now = this.context.clock.now();
    for (const itr of this.toldOfAll) this.solicitations.send(itr, prefix, UNCONFIRMED_SENDS);
    if (this.total.answers === 0) return;
    this.answers.removeOverlapping(prefix, unaffected, (holder, answered, until) => {
      const itr = this.handles.get(holder);
      this.count(itr, "answers", -1);
      if (until > now) this.solicitations.send(itr, answered);
    });
  }

  /**
   * Tells every ITR to look all its mappings up again. At a start this reaches the ITRs that the last run
   * answered.
   */
  changedAll(): void {
    for (const itr of this.itrs.values()) this.solicitations.send(itr, EVERYTHING);
  }

  stop(): void {
    this.solicitations.run();
    this.file.flush();
  }

  private expiry(ttl: number): number {
    return this.context.clock.now() + Math.min(ttlMilliseconds(ttl) ?? MAX_TTL, MAX_TTL) + TRANSIT;
  }

  private itrAt(query: Query, to: Endpoint): Itr | undefined {
    const { network } = this.context;
    const { last } = this;
    const local = query.datagram.to.ip;
    if (last && sameBytes(last.address, to.ip) && sameBytes(last.local, local)) return last;
    this.last = this.itrs.get(keyOf(to.ip, local));
    if (this.last || includesIp(network.rlocs, to.ip)) return this.last;
    const sender = ipKey(query.datagram.from.ip);
    if (!this.hasRoom(this.senders.get(sender), "itrs")) return void this.refuse(to);
    this.file.save(SAVE_PAUSE);
    const others = itrEndpoints(query, network).flatMap(({ ip }) => (sameBytes(ip, to.ip) ? [] : [ip]));
    return this.add(to.ip, local, others.slice(0, 1), sender);
  }

  private add(address: Ip, local: Ip, others: readonly Ip[], sender = ipKey(address)): Itr {
    const now = this.context.clock.now();
    const usage = this.senders.get(sender) ?? { itrs: 0, answers: 0, toldOfAll: 0 };
    this.senders.set(sender, usage);
    const itr = { address, local, others, pending: new Map(), sender, usage, until: now + SWEEP, handle: 0 };
    itr.handle = this.handles.add(itr);
    this.count(itr, "itrs", 1);
    this.itrs.set(keyOf(address, local), itr);
    this.alarm.by(now + SWEEP);
    return itr;
  }

  private hasRoom(usage: Usage | undefined, kind: keyof Usage): boolean {
    return this.total[kind] < LIMITS[kind] && (usage?.[kind] ?? 0) < SENDER_LIMITS[kind];
  }

  private count({ usage }: Itr, kind: keyof Usage, change: number): void {
    usage[kind] += change;
    this.total[kind] += change;
  }

  private refuse(to: Endpoint): void {
    const detail = (): string =>
      "too many ITRs hold answers, so one will not be told when its answer changes";
    this.context.drops.count("table-full", to, detail);
  }

  private sweep(): void {
    const now = this.context.clock.now();
    this.answers.removeExpired(now, (holder) => this.count(this.handles.get(holder), "answers", -1));
    for (const [key, itr] of this.itrs) {
      if (itr.until > now) continue;
      this.itrs.delete(key);
      this.handles.delete(itr.handle);
      if (this.toldOfAll.delete(itr)) this.count(itr, "toldOfAll", -1);
      this.count(itr, "itrs", -1);
      if (itr.usage.itrs === 0) this.senders.delete(itr.sender);
      this.file.save(SWEEP);
    }
    this.last = undefined;
    if (this.itrs.size > 0) this.alarm.by(now + SWEEP);
  }
}
