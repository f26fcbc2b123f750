/**
 * Which ITRs hold which of this node's answers, so that each can be sent a Solicit-Map-Request when
 * its answer stops being true. An ITR is whoever asks to be answered at port 4342.
 */
import type { Context } from "../host/context.ts";
import type { Alarm, Disk } from "../host/host.ts";
import { LazyFile } from "../store/lazy-file.ts";
import { PrefixTable } from "../store/prefix-table.ts";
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
import { itrEndpoints, type Query } from "./query.ts";
import type { Meter } from "./reply.ts";
import { type RemoteItr, Solicitations } from "./solicitations.ts";

const MAX_ITRS = 16_384;
const MAX_ANSWERS = 200_000;
/** An ITR that holds more answers, or finds no room for one, is told of every change instead. */
const MAX_PER_ITR = 4096;
const MAX_TOLD_OF_ALL = 1024;
/** Such an ITR mostly has no reason to ask again, so that is not waited for. */
const UNCONFIRMED_SENDS = 2;
const MAX_TTL = 24 * 3_600_000;
/** An ITR counts the TTL from when the answer arrives. */
const TRANSIT = 2000;
const SWEEP = 60_000;
const SAVE_PAUSE = 1000;

interface Itr extends RemoteItr {
  answers: number;
  /** When the last of its answers expires. */
  until: number;
}

interface Holders {
  readonly prefix: Eid;
  /** When each one's answer expires. */
  readonly until: Map<Itr, number>;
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
  private readonly byPrefix = new PrefixTable<Holders>();
  private readonly toldOfAll = new Set<Itr>();
  private readonly solicitations: Solicitations;
  private readonly file: LazyFile<Saved>;
  private readonly alarm: Alarm;
  private answers = 0;
  private last: Itr | undefined;

  constructor(
    private readonly context: Context,
    disk: Disk,
    meter: Meter,
  ) {
    const { clock } = context;
    this.solicitations = new Solicitations(context, meter);
    this.alarm = clock.alarm(() => this.sweep());
    this.file = new LazyFile({ clock, disk }, "itrs", () =>
      [...this.itrs.values()].map(({ address, local, others }) => [address, local, ...others].map(formatIp)),
    );
    for (const [address, local, ...others] of this.file.read(isSaved)?.map((each) => each.map(parseIp)) ?? [])
      if (address && local && includesIp(context.network.rlocs, local)) this.add(address, local, others);
  }

  /** The ITR that sent `query` for `asked` is given an answer for `prefix`, with this TTL. */
  note(query: Query, to: Endpoint, asked: Eid, prefix: Eid, ttl: number): void {
    const itr = this.noteAsker(query, to, asked, prefix, ttl);
    if (!itr || ttl === 0 || this.toldOfAll.has(itr)) return;
    const until = this.expiry(ttl);
    const holders = this.byPrefix.get(prefix);
    const former = holders?.until.get(itr);
    if (former === undefined && (itr.answers >= MAX_PER_ITR || this.answers >= MAX_ANSWERS)) {
      if (this.toldOfAll.size < MAX_TOLD_OF_ALL) this.toldOfAll.add(itr);
      else this.refuse(to);
      return;
    }
    if (former === undefined) this.count(itr, 1);
    if (holders) holders.until.set(itr, until);
    else this.byPrefix.set(prefix, { prefix, until: new Map([[itr, until]]) });
  }

  /** For a subscriber, which is told of changes by PubSub, and by an SMR only when this node has restarted. */
  noteAsker(query: Query, to: Endpoint, asked: Eid, prefix: Eid, ttl: number): Itr | undefined {
    const itr = to.port === CONTROL_PORT ? this.itrAt(query, to) : undefined;
    if (!itr) return undefined;
    itr.until = Math.max(itr.until, this.expiry(ttl));
    if (itr.pending.size > 0)
      this.solicitations.onAnswer(itr, asked, prefix, (query.request.flags & RequestFlag.smrInvoked) !== 0);
    return itr;
  }

  get isEmpty(): boolean {
    return this.itrs.size === 0;
  }

  /** Tells those whose answers overlap `prefix`, but for the answers that are `unaffected`. */
  changed(prefix: Eid, unaffected?: (answered: Eid) => boolean): void {
    const now = this.context.clock.now();
    for (const itr of this.toldOfAll) this.solicitations.send(itr, prefix, UNCONFIRMED_SENDS);
    if (this.answers === 0) return;
    for (const holders of new Set([...this.byPrefix.allCovering(prefix), ...this.byPrefix.within(prefix)])) {
      if (unaffected?.(holders.prefix)) continue;
      this.byPrefix.delete(holders.prefix);
      for (const [itr, until] of holders.until) {
        this.count(itr, -1);
        if (until > now) this.solicitations.send(itr, holders.prefix);
      }
    }
  }

  /** Any answer may be out of date. At a start this reaches the ITRs that the last run answered. */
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
    if (this.itrs.size >= MAX_ITRS) return void this.refuse(to);
    this.file.save(SAVE_PAUSE);
    const others = itrEndpoints(query, network).flatMap(({ ip }) => (sameBytes(ip, to.ip) ? [] : [ip]));
    return this.add(to.ip, local, others.slice(0, 1));
  }

  private add(address: Ip, local: Ip, others: readonly Ip[]): Itr {
    const now = this.context.clock.now();
    const itr = { address, local, others, pending: new Map(), answers: 0, until: now + SWEEP };
    this.itrs.set(keyOf(address, local), itr);
    this.alarm.by(now + SWEEP);
    return itr;
  }

  private count(itr: Itr, change: number): void {
    itr.answers += change;
    this.answers += change;
  }

  private refuse(to: Endpoint): void {
    const detail = (): string =>
      "too many ITRs hold answers, so one will not be told when its answer changes";
    this.context.drops.count("table-full", to, detail);
  }

  private sweep(): void {
    const now = this.context.clock.now();
    for (const holders of this.byPrefix.values()) {
      for (const [itr, until] of holders.until)
        if (until <= now && holders.until.delete(itr)) this.count(itr, -1);
    }
    for (const { prefix, until } of [...this.byPrefix.values()])
      if (until.size === 0) this.byPrefix.delete(prefix);
    for (const [key, itr] of this.itrs) {
      if (itr.until > now) continue;
      this.itrs.delete(key);
      this.toldOfAll.delete(itr);
      this.file.save(SWEEP);
    }
    this.last = undefined;
    if (this.itrs.size > 0) this.alarm.by(now + SWEEP);
  }
}
