import type { Target } from "../../decent/directory.ts";
import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import type { Path } from "../../peer/path.ts";
import type { Signing } from "../../wire/auth.ts";
import { groupOverhead, writeToGroup } from "../../wire/data-header.ts";
import { type Eid, eidKey } from "../../wire/eid.ts";
import { formatNonce, type Identity, type Nonce } from "../../wire/header.ts";
import { CONTROL_PORT, DATA_PORT, formatIp, type Ip, ipKey } from "../../wire/ip.ts";
import { type MapNotify, signedOverhead, writeSigned } from "../../wire/map-register.ts";
import { withClaimAge } from "../../wire/map-version.ts";
import type { MappingRecord } from "../../wire/record.ts";
import type { XtrIdentity } from "../identity.ts";
import {
  clearMisses,
  type Item,
  makeItem,
  noteMiss,
  RegisterQueue,
  STAGES,
  type Stage,
} from "./register-queue.ts";

/** RFC 9301 §5.7. */
const FIRST_BACKOFF = 1000;
const MAX_BACKOFF = 60_000;
/** While the node stops, it cannot wait for the backoff. */
const HURRIED_BACKOFF = 250;
/** The most unacknowledged Map-Registers in each stage. This limits how fast a large table is sent. */
const WINDOW = 32;
/** How many finished Map-Registers are remembered, so that a late or a second Map-Notify is recognised. */
const HISTORY = WINDOW;
const WARN_AFTER = 3;
/** No Map-Notify acknowledges for a whole group, so a multicast Map-Register is finished after this time. */
const MULTICAST_PAUSE = 20;

export interface SessionOptions {
  readonly siteName: string;
  readonly signing: Signing;
  readonly trailer: Identity;
  readonly flags: number;
  /** Milliseconds. */
  readonly interval: number;
  readonly timeout: number;
}

export interface SessionOwner {
  readonly context: Pick<Context, "clock" | "random" | "network" | "peers" | "log">;
  readonly identity: XtrIdentity;
  /** Every Map-Register that a Map-Notify may answer, by `pendingKey`. */
  readonly pendingRegisters: Map<string, PendingRegister>;
  /** The session has nothing left to register or withdraw. */
  emptied(session: RegistrationSession): void;
  unanswered(session: RegistrationSession, misses: number): void;
  /** When the EID was added, if that was at run time and it does not merge. */
  addedAt(key: string): number | undefined;
}

/**
 * The key of a pending Map-Register. Many Map-Servers answer a multicast one with the same nonce, so there
 * the key includes the server's address.
 */
export function pendingKey(nonce: Nonce, listener?: Ip): string {
  return listener ? formatNonce(nonce) + ipKey(listener) : formatNonce(nonce);
}

export interface PendingRegister {
  readonly key: string;
  readonly session: RegistrationSession;
  readonly target: Target;
  readonly items: readonly Item[];
  readonly signing: Signing;
  readonly sent: number;
  /** Absent for a multicast Map-Register. */
  readonly path: Path | undefined;
  /** How many times the wait for its Map-Notify is doubled. */
  readonly doublings: number;
  readonly stage: Stage;
}

type Attempt = Pick<PendingRegister, "items" | "sent" | "path" | "doublings" | "stage">;

export type RegistrationState = "registered" | "registering" | "unanswered" | "withdrawing";

/**
 * Keeps a set of EIDs registered with one Map-Server. They are EIDs that can share a Map-Register, because
 * they have the same site and the same flags.
 */
export class RegistrationSession {
  private readonly items = new Map<string, Item>();
  private readonly due = new RegisterQueue();
  private readonly open = new Set<PendingRegister>();
  private readonly history: PendingRegister[] = [];
  private readonly alarm: Alarm;
  private refreshAt = 0;
  /** Timeouts since the last Map-Notify. */
  private misses = 0;
  private heardAt = Number.NEGATIVE_INFINITY;
  /** When the latest Map-Register that has been answered was sent. */
  private answeredUpTo = Number.NEGATIVE_INFINITY;
  private hurried = false;
  /**
   * The session that multicasts to a group which this session's Map-Server is in. While there is one, this
   * session sends by unicast only what its Map-Server has not acknowledged.
   */
  private groupSession: RegistrationSession | undefined;
  private readonly memberSessions = new Set<RegistrationSession>();

  constructor(
    private readonly owner: SessionOwner,
    public target: Target,
    public options: SessionOptions,
  ) {
    this.alarm = owner.context.clock.alarm(() => this.run());
  }

  register(key: string, record: MappingRecord, once = false): void {
    if (this.items.get(key)?.record === record) return;
    const item = makeItem(key, record, once, this.now());
    this.items.set(key, item);
    this.due.add(item);
    this.alarm.by(0);
  }

  /**
   * Takes new options. If they change the key, the flags or the interval, everything is sent again at once.
   */
  configure(options: SessionOptions): void {
    const formOf = ({ signing: { key, algorithm }, flags, interval }: SessionOptions): string =>
      `${key.id} ${key.fingerprint} ${algorithm} ${flags} ${interval}`;
    const differs = formOf(options) !== formOf(this.options);
    this.options = options;
    if (!differs) return;
    for (const pending of this.open) this.close(pending);
    for (const item of this.items.values()) clearMisses(item);
    this.refreshAt = this.misses = 0;
    this.alarm.by(0);
  }

  /** `record` has TTL 0. With `once` it is not repeated, since a refusal is to be expected. */
  withdraw(key: string, record: MappingRecord, once: boolean): void {
    if (this.items.has(key)) this.register(key, record, once);
  }

  setGroupSession(groupSession: RegistrationSession | undefined): void {
    this.groupSession?.memberSessions.delete(this);
    this.groupSession = groupSession;
    groupSession?.memberSessions.add(this);
  }

  /** Stops sending the EID, without telling the Map-Server. */
  drop(key: string): void {
    this.items.delete(key);
    this.alarm.by(0);
  }

  /** The Map-Server has lost this router's registrations, so they are all sent again at once. */
  restart(): void {
    for (const item of this.items.values()) {
      item.confirmed = undefined;
      clearMisses(item);
      this.due.add(item);
    }
    for (const pending of this.open) this.close(pending);
    this.misses = 0;
    this.alarm.by(0);
  }

  /**
   * The Map-Server has answered some other message, so it is reachable. Retransmits without further backoff.
   */
  retry(): void {
    if (this.misses === 0) return;
    for (const pending of this.open)
      if (pending.doublings > 0 && pending.stage !== "refused") this.repeat(pending);
    this.alarm.by(0);
  }

  /** Shortens the wait between retransmissions, because the node is stopping. */
  hurry(): void {
    this.hurried = true;
    this.alarm.by(0);
  }

  /** `notify` is authentic, and answers `pending`. It confirms only the records that it lists. */
  acknowledge(pending: PendingRegister, notify: MapNotify): void {
    if (this.target.multicast) return;
    const listed = new Set(notify.records.map((record) => eidKey(record.eid)));
    const confirmed = pending.items.filter((item) => listed.has(item.key) && this.isCurrent(item));
    if (confirmed.some((item) => item.record.ttl !== 0)) {
      if (!this.responsive || this.misses >= WARN_AFTER)
        this.owner.context.log.info(this.logFields(), "registered");
      this.heardAt = this.now();
    }
    for (const item of confirmed) {
      item.confirmed = Math.max(item.confirmed ?? pending.sent, pending.sent);
      clearMisses(item);
      if (item.record.ttl === 0) this.items.delete(item.key);
    }
    if (pending.items.every((item) => !this.awaits(item, pending))) {
      this.misses = 0;
      this.close(pending);
    }
    this.answeredUpTo = Math.max(this.answeredUpTo, pending.sent);
    if (pending.path) this.owner.context.peers.answered(pending.path);
    this.alarm.by(0);
  }

  states(): Map<string, { record: MappingRecord; state: RegistrationState; confirmed: number | undefined }> {
    const stateOf = (item: Item): RegistrationState => {
      if (item.record.ttl === 0) return "withdrawing";
      if (this.isRegistered(item)) return "registered";
      return this.misses > 0 || item.misses > 0 ? "unanswered" : "registering";
    };
    return new Map([...this.items].map(([key, item]) => [key, { ...item, state: stateOf(item) }]));
  }

  get anyEid(): Eid | undefined {
    const [item] = this.items.values();
    return item?.record.eid;
  }

  /** The withdrawals that the Map-Server has yet to confirm. */
  withdrawals(): MappingRecord[] {
    return [...this.items.values()].flatMap(({ record, once }) =>
      record.ttl === 0 && !once ? [record] : [],
    );
  }

  keys(): Iterable<string> {
    return this.items.keys();
  }

  /** Whether the Map-Server has lately acknowledged anything. */
  get responsive(): boolean {
    return this.now() - this.heardAt < this.options.timeout;
  }

  private now(): number {
    return this.owner.context.clock.now();
  }

  private isCurrent(item: Item): boolean {
    return this.items.get(item.key) === item;
  }

  private isRegistered({ confirmed }: Item): boolean {
    return confirmed !== undefined && this.now() - confirmed < this.options.timeout;
  }

  private awaits(item: Item, pending: PendingRegister): boolean {
    return this.isCurrent(item) && (item.confirmed === undefined || item.confirmed < pending.sent);
  }

  /**
   * When the Map-Register counts as unanswered. Its backoff is reset when any other Map-Register is
   * acknowledged, unless its records appear to be refused.
   */
  private deadline({ sent, doublings, stage }: PendingRegister): number {
    if (this.target.multicast) return sent + MULTICAST_PAUSE;
    if (this.hurried) return sent + HURRIED_BACKOFF;
    const backoff = FIRST_BACKOFF * 2 ** (stage === "refused" ? doublings : Math.min(doublings, this.misses));
    return sent + Math.min(backoff, MAX_BACKOFF, this.options.interval);
  }

  private run(): void {
    const now = this.now();
    this.retransmit(now);
    if (now >= this.refreshAt) this.refresh(now);
    if (this.items.size === 0) {
      this.retire(now);
      return;
    }
    for (const stage of STAGES) if (this.due.sizeOf(stage) > 0) this.sendDue(stage, now);
    this.alarm.by(Math.min(this.refreshAt, ...[...this.open].map((pending) => this.deadline(pending))));
  }

  private sendDue(stage: Stage, now: number): void {
    const { network, peers } = this.owner.context;
    const { address, group, multicast } = this.target;
    const paths = multicast ? [] : peers.pathsTo(address);
    const overhead = signedOverhead(this.options.signing) + (group ? groupOverhead(group) : 0);
    const room = network.room(paths[0]?.to ?? address) - overhead;
    let open = [...this.open].filter((pending) => pending.stage === stage).length;
    while (open < WINDOW && this.due.sizeOf(stage) > 0) {
      const items = this.due.take(
        stage,
        room,
        (item) => this.isCurrent(item) && !this.groupSession?.isDue(item.key),
      );
      if (items.length === 0) continue;
      open++;
      // Every path is tried before the wait doubles.
      const doublings = Math.floor(Math.min(...items.map(({ misses }) => misses)) / (paths.length || 1));
      this.send({ items, sent: now, path: paths[0], doublings, stage });
    }
  }

  /**
   * Ends the session. Its Map-Registers are remembered a little longer, so that Map-Notifies which are still
   * on their way are not counted as unexpected.
   */
  private retire(now: number): void {
    this.setGroupSession(undefined);
    this.owner.emptied(this);
    for (const pending of this.open) this.close(pending);
    const end = Math.max(...this.history.map(({ sent }) => sent)) + FIRST_BACKOFF;
    if (now < end) this.alarm.by(end);
    else for (const { key } of this.history) this.owner.pendingRegisters.delete(key);
  }

  /** A retransmission is a new message with a new nonce: the old one would be refused as a replay. */
  private retransmit(now: number): void {
    const overdue = [...this.open].filter((pending) => now >= this.deadline(pending));
    const silent = overdue.filter((pending) => this.timeOut(pending));
    if (silent.length === 0) return;
    for (const { path } of silent) if (path) this.owner.context.peers.unanswered(path);
    this.owner.unanswered(this, ++this.misses);
    if (this.misses !== WARN_AFTER || this.hurried) return;
    const advice = "it is down, cut off, or refuses these EIDs or this key; its `show counters` says which";
    this.owner.context.log.warn(this.logFields(), `no Map-Notify from a Map-Server: ${advice}`);
  }

  /**
   * Handles a Map-Register that got no answer in time. Returns whether that suggests a failure of the
   * Map-Server or the path, rather than a refusal of these records.
   */
  private timeOut(pending: PendingRegister): boolean {
    if (this.target.multicast || pending.items.every(({ once }) => once)) {
      this.close(pending);
      return false;
    }
    const overtaken = this.answeredUpTo >= pending.sent;
    const missed = pending.items.filter((item) => this.awaits(item, pending));
    for (const item of missed) noteMiss(item, pending.items.length, overtaken);
    this.repeat(pending);
    return pending.stage !== "refused" && missed.length > 0;
  }

  private repeat(pending: PendingRegister): void {
    this.close(pending);
    for (const item of pending.items) if (this.awaits(item, pending)) this.due.add(item);
  }

  private refresh(now: number): void {
    const { interval, timeout } = this.options;
    // Up to a tenth early, so that routers which started together drift apart. If a group session multicasts
    // the refreshes, this session waits two intervals and serves only as a fallback.
    this.refreshAt =
      now + interval * (this.groupSession ? 2 : 1 - this.owner.context.random.u32() / 2 ** 32 / 10);
    const unacknowledged = new Set([...this.open].flatMap((pending) => pending.items));
    for (const item of this.items.values()) {
      // A withdrawal is given up after the timeout, since by then the registration has expired by itself.
      if (item.record.ttl === 0 && now - item.since > timeout) this.items.delete(item.key);
      else if (!unacknowledged.has(item)) this.due.add(item);
    }
  }

  private isDue(key: string): boolean {
    const item = this.items.get(key);
    return item !== undefined && this.due.has(item);
  }

  private send(attempt: Attempt): void {
    const { items, sent: now, path } = attempt;
    const { network } = this.owner.context;
    const { address, group, multicast } = this.target;
    const { flags, signing, trailer: identity } = this.options;
    const nonce = this.owner.identity.nextNonce();
    this.addPending(pendingKey(nonce), this.target, attempt);
    for (const member of this.memberSessions) member.trackMulticast(nonce, this.target, items, now);
    for (const { key, record, once } of items)
      if (record.ttl === 0 && (multicast || once)) this.items.delete(key);
    const writer = network.begin();
    const records = items.map(({ key, record }) => {
      const added = this.owner.addedAt(key);
      return added === undefined ? record : withClaimAge(record, now - added);
    });
    const write = (): void =>
      writeSigned(writer, { type: "map-register", flags, nonce, records, identity }, signing);
    if (group) writeToGroup(writer, network.rlocs, group, write);
    else write();
    network.send({ ip: path?.to ?? address, port: group ? DATA_PORT : CONTROL_PORT }, path?.from);
  }

  /** Waits for this Map-Server to acknowledge a Map-Register that the group session has multicast. */
  private trackMulticast(nonce: Nonce, target: Target, sent: readonly Item[], now: number): void {
    const items = sent.flatMap(({ key, record }) => {
      const item = this.items.get(key);
      return item?.record === record ? [item] : [];
    });
    if (items.length === 0) return;
    for (const item of items) this.due.delete(item);
    const attempt = { items, sent: now, path: undefined, doublings: 0, stage: "first" } as const;
    const pending = this.addPending(pendingKey(nonce, this.target.address), target, attempt);
    // The group session sends the refreshes, so this session puts its own off.
    this.refreshAt = now + 2 * this.options.interval;
    this.alarm.by(this.deadline(pending));
  }

  private addPending(key: string, target: Target, attempt: Attempt): PendingRegister {
    const pending = { key, session: this, target, signing: this.options.signing, ...attempt };
    this.owner.pendingRegisters.set(key, pending);
    this.open.add(pending);
    return pending;
  }

  private close(pending: PendingRegister): void {
    if (!this.open.delete(pending)) return;
    this.history.push(pending);
    for (const old of this.history.splice(0, this.history.length - HISTORY))
      this.owner.pendingRegisters.delete(old.key);
  }

  private logFields(): { server: string; site: string } {
    return { server: formatIp(this.target.address), site: this.options.siteName };
  }
}
