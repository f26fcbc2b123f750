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
/** Unacknowledged Map-Registers at a time in each stage, which paces a large table. */
const WINDOW = 32;
/** Finished Map-Registers that a late or further Map-Notify may still refer to. */
const HISTORY = WINDOW;
const WARN_AFTER = 3;
/** Nothing acknowledges for a whole group, so time paces what is multicast. */
const MULTICAST_PAUSE = 20;

export interface ChannelOptions {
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
  /** Every Map-Register that a Map-Notify may answer, by `flightKey`. */
  readonly flights: Map<string, PendingRegister>;
  /** The channel has nothing left to register or withdraw. */
  emptied(channel: RegistrationSession): void;
  unanswered(channel: RegistrationSession, misses: number): void;
  /** When the EID was added, if that was at run time and it does not merge. */
  addedAt(key: string): number | undefined;
}

/** Many Map-Servers answer one multicast Map-Register, and only their addresses tell them apart. */
export function pendingKey(nonce: Nonce, listener?: Ip): string {
  return listener ? formatNonce(nonce) + ipKey(listener) : formatNonce(nonce);
}

export interface PendingRegister {
  readonly key: string;
  readonly channel: RegistrationSession;
  readonly target: Target;
  readonly items: readonly Item[];
  readonly signing: Signing;
  readonly sent: number;
  /** Absent for a multicast Map-Register. */
  readonly path: Path | undefined;
  /** How often its wait is doubled. */
  readonly doublings: number;
  readonly stage: Stage;
}

type Attempt = Pick<PendingRegister, "items" | "sent" | "path" | "doublings" | "stage">;

export type RegistrationState = "registered" | "registering" | "unanswered" | "withdrawing";

/** Keeps one Map-Server told of the EIDs that can share a Map-Register: those of one site, with the same flags. */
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
  /** The channel to a multicast group that this one's Map-Server is in. This one then sends only what was missed. */
  private lead: RegistrationSession | undefined;
  private readonly followers = new Set<RegistrationSession>();

  constructor(
    private readonly owner: SessionOwner,
    public target: Target,
    public options: ChannelOptions,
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

  /** What is registered stays so, and is sent again at once where the Map-Server would see a difference. */
  configure(options: ChannelOptions): void {
    const formOf = ({ signing: { key, algorithm }, flags, interval }: ChannelOptions): string =>
      `${key.id} ${key.fingerprint} ${algorithm} ${flags} ${interval}`;
    const differs = formOf(options) !== formOf(this.options);
    this.options = options;
    if (!differs) return;
    for (const flight of this.open) this.close(flight);
    for (const item of this.items.values()) clearMisses(item);
    this.refreshAt = this.misses = 0;
    this.alarm.by(0);
  }

  /** `record` has TTL 0. With `once` it is not repeated, since a refusal is to be expected. */
  withdraw(key: string, record: MappingRecord, once: boolean): void {
    if (this.items.has(key)) this.register(key, record, once);
  }

  follow(lead: RegistrationSession | undefined): void {
    this.lead?.followers.delete(this);
    this.lead = lead;
    lead?.followers.add(this);
  }

  /** Stops sending the EID, without telling the Map-Server. */
  drop(key: string): void {
    this.items.delete(key);
    this.alarm.by(0);
  }

  /** The Map-Server holds nothing of ours, so everything goes again at once. */
  restart(): void {
    for (const item of this.items.values()) {
      item.confirmed = undefined;
      clearMisses(item);
      this.due.add(item);
    }
    for (const flight of this.open) this.close(flight);
    this.misses = 0;
    this.alarm.by(0);
  }

  /** The Map-Server has answered something else, so what it has left unanswered need not wait any longer. */
  retry(): void {
    if (this.misses === 0) return;
    for (const flight of this.open)
      if (flight.doublings > 0 && flight.stage !== "refused") this.repeat(flight);
    this.alarm.by(0);
  }

  hurry(): void {
    this.hurried = true;
    this.alarm.by(0);
  }

  /** `notify` is authentic, and answers `flight`. It confirms only the records that it lists. */
  acknowledge(flight: PendingRegister, notify: MapNotify): void {
    if (this.target.multicast) return;
    const listed = new Set(notify.records.map((record) => eidKey(record.eid)));
    const confirmed = flight.items.filter((item) => listed.has(item.key) && this.isCurrent(item));
    if (confirmed.some((item) => item.record.ttl !== 0)) {
      if (!this.responsive || this.misses >= WARN_AFTER)
        this.owner.context.log.info(this.logFields(), "registered");
      this.heardAt = this.now();
    }
    for (const item of confirmed) {
      item.confirmed = Math.max(item.confirmed ?? flight.sent, flight.sent);
      clearMisses(item);
      if (item.record.ttl === 0) this.items.delete(item.key);
    }
    if (flight.items.every((item) => !this.awaits(item, flight))) {
      this.misses = 0;
      this.close(flight);
    }
    this.answeredUpTo = Math.max(this.answeredUpTo, flight.sent);
    if (flight.path) this.owner.context.peers.answered(flight.path);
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

  private awaits(item: Item, flight: PendingRegister): boolean {
    return this.isCurrent(item) && (item.confirmed === undefined || item.confirmed < flight.sent);
  }

  /** When the Map-Register counts as unanswered. A Map-Notify for any other ends its backoff, unless it is refused. */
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
    this.alarm.by(Math.min(this.refreshAt, ...[...this.open].map((flight) => this.deadline(flight))));
  }

  private sendDue(stage: Stage, now: number): void {
    const { network, peers } = this.owner.context;
    const { address, group, multicast } = this.target;
    const paths = multicast ? [] : peers.pathsTo(address);
    const overhead = signedOverhead(this.options.signing) + (group ? groupOverhead(group) : 0);
    const room = network.room(paths[0]?.to ?? address) - overhead;
    let open = [...this.open].filter((flight) => flight.stage === stage).length;
    while (open < WINDOW && this.due.sizeOf(stage) > 0) {
      const items = this.due.take(stage, room, (item) => this.isCurrent(item) && !this.lead?.isDue(item.key));
      if (items.length === 0) continue;
      open++;
      // Every path is tried before the wait doubles.
      const doublings = Math.floor(Math.min(...items.map(({ misses }) => misses)) / (paths.length || 1));
      this.send({ items, sent: now, path: paths[0], doublings, stage });
    }
  }

  /** Lingers for the Map-Notifies that are still on their way, which are no fault. */
  private retire(now: number): void {
    this.follow(undefined);
    this.owner.emptied(this);
    for (const flight of this.open) this.close(flight);
    const end = Math.max(...this.history.map(({ sent }) => sent)) + FIRST_BACKOFF;
    if (now < end) this.alarm.by(end);
    else for (const { key } of this.history) this.owner.flights.delete(key);
  }

  /** A retransmission is a new message with a new nonce: the old one would be refused as a replay. */
  private retransmit(now: number): void {
    const overdue = [...this.open].filter((flight) => now >= this.deadline(flight));
    const silent = overdue.filter((flight) => this.timeOut(flight));
    if (silent.length === 0) return;
    for (const { path } of silent) if (path) this.owner.context.peers.unanswered(path);
    this.owner.unanswered(this, ++this.misses);
    if (this.misses !== WARN_AFTER || this.hurried) return;
    const advice = "it is down, cut off, or refuses these EIDs or this key; its `show counters` says which";
    this.owner.context.log.warn(this.logFields(), `no Map-Notify from a Map-Server: ${advice}`);
  }

  /** Returns whether the silence may be that of the Map-Server or of the path, and not a refusal. */
  private timeOut(flight: PendingRegister): boolean {
    if (this.target.multicast || flight.items.every(({ once }) => once)) {
      this.close(flight);
      return false;
    }
    const overtaken = this.answeredUpTo >= flight.sent;
    const missed = flight.items.filter((item) => this.awaits(item, flight));
    for (const item of missed) noteMiss(item, flight.items.length, overtaken);
    this.repeat(flight);
    return flight.stage !== "refused" && missed.length > 0;
  }

  private repeat(flight: PendingRegister): void {
    this.close(flight);
    for (const item of flight.items) if (this.awaits(item, flight)) this.due.add(item);
  }

  private refresh(now: number): void {
    const { interval, timeout } = this.options;
    // Up to a tenth early, so that routers started together drift apart. A lead refreshes for its followers.
    this.refreshAt = now + interval * (this.lead ? 2 : 1 - this.owner.context.random.u32() / 2 ** 32 / 10);
    const inFlight = new Set([...this.open].flatMap((flight) => flight.items));
    for (const item of this.items.values()) {
      // By now the registration has expired by itself.
      if (item.record.ttl === 0 && now - item.since > timeout) this.items.delete(item.key);
      else if (!inFlight.has(item)) this.due.add(item);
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
    this.launch(pendingKey(nonce), this.target, attempt);
    for (const follower of this.followers) follower.overhear(nonce, this.target, items, now);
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

  /** Takes a Map-Register that the lead has multicast as one of its own, and awaits its Map-Notify. */
  private overhear(nonce: Nonce, target: Target, sent: readonly Item[], now: number): void {
    const items = sent.flatMap(({ key, record }) => {
      const item = this.items.get(key);
      return item?.record === record ? [item] : [];
    });
    if (items.length === 0) return;
    for (const item of items) this.due.delete(item);
    const attempt = { items, sent: now, path: undefined, doublings: 0, stage: "first" } as const;
    const flight = this.launch(pendingKey(nonce, this.target.address), target, attempt);
    // The lead does the refreshing.
    this.refreshAt = now + 2 * this.options.interval;
    this.alarm.by(this.deadline(flight));
  }

  private launch(key: string, target: Target, attempt: Attempt): PendingRegister {
    const flight = { key, channel: this, target, signing: this.options.signing, ...attempt };
    this.owner.flights.set(key, flight);
    this.open.add(flight);
    return flight;
  }

  private close(flight: PendingRegister): void {
    if (!this.open.delete(flight)) return;
    this.history.push(flight);
    for (const old of this.history.splice(0, this.history.length - HISTORY))
      this.owner.flights.delete(old.key);
  }

  private logFields(): { server: string; site: string } {
    return { server: formatIp(this.target.address), site: this.options.siteName };
  }
}
