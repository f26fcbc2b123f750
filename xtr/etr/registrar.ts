/**
 * The part of the ETR that registers. It keeps each local EID registered with the Map-Servers that the
 * directory names (RFC 9301 §8.2). An EID passes through it like this:
 *
 *  1. `add` takes the EID (local-eid.ts) and puts it in the store, from which etr.ts answers Map-Requests.
 *  2. `reconcile` asks the directory (decent/directory.ts) for the EID's Map-Servers, and gives the record to
 *     a session for each (registration-session.ts).
 *  3. The session queues the record (register-queue.ts) and sends it in a signed Map-Register. It retransmits
 *     until it gets an answer, and then refreshes the registration in each interval.
 *  4. node/dispatcher.ts brings the Map-Notify to `onMapNotify`, which finds the Map-Register by its nonce,
 *     checks the MAC and tells the session.
 *
 * Map-Notifies that a Map-Server sends unasked go to moves.ts and reminders.ts.
 */

import type { Directory, Target } from "../../decent/directory.ts";
import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import type { Site, Sites } from "../../mapserver/sites.ts";
import { NO_OWNER } from "../../store/owner.ts";
import type { MappingStore } from "../../store/store.ts";
import { verify } from "../../wire/auth.ts";
import { type Eid, eidKey } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { type Identity, type Nonce, nonceDistance } from "../../wire/header.ts";
import { type Endpoint, formatIp, type Ip, ipKey } from "../../wire/ip.ts";
import { type MapNotify, RegisterFlag } from "../../wire/map-register.ts";
import { flag, sameRecord } from "../../wire/record.ts";
import type { XtrIdentity } from "../identity.ts";
import type { LocalEid } from "./local-eid.ts";
import { mayMove } from "./local-eid.ts";
import {
  type PendingRegister,
  pendingKey,
  RegistrationSession,
  type RegistrationState,
  type SessionOptions,
  type SessionOwner,
} from "./registration-session.ts";

/** How long a stopping node waits for its withdrawals to be acknowledged. */
const WITHDRAWAL_WAIT = 1500;

export interface RegistrarOptions {
  readonly trailer: Identity;
  /** Milliseconds. */
  readonly interval: number;
  readonly timeout: number;
  /** The ETR can sign Map-Replies (RFC 9303 §6.3). */
  readonly security: boolean;
}

export interface Registration {
  readonly eid: Eid;
  readonly site: string;
  /** Absent where no Map-Server is known for the EID. */
  readonly server?: Ip;
  readonly state: RegistrationState | "no-map-server";
  /** When a Map-Register was last acknowledged. */
  readonly confirmed?: number | undefined;
  /** It is the EID of one of this node's groups. */
  readonly membership?: boolean;
}

export interface RegistrationView {
  readonly eid: string;
  readonly site: string;
  /** It is the EID of one of this node's groups. */
  readonly membership?: true | undefined;
  /** Absent where no Map-Server is known for the EID. */
  readonly server?: string;
  readonly state: RegistrationState | "no-map-server";
  /** Seconds since the last acknowledged Map-Register. */
  readonly age?: number | undefined;
}

function flagsOf(local: LocalEid): number {
  return (
    RegisterFlag.wantMapNotify |
    flag(local.proxy, RegisterFlag.proxyReply) |
    flag(local.merge, RegisterFlag.merge)
  );
}

/** Holds the local EIDs, and the sessions that register them. */
export class Registrar implements SessionOwner {
  readonly pendingRegisters = new Map<string, PendingRegister>();
  private readonly locals = new Map<string, LocalEid>();
  /** When each local EID was added, and the last nonce that had been sent by then. */
  private readonly additions = new WeakMap<LocalEid, { readonly time: number; readonly nonce: Nonce }>();
  /** By the Map-Register's flags and site name, and then by Map-Server. */
  private readonly sessions = new Map<string, Map<string, RegistrationSession>>();
  private readonly alarm: Alarm;
  private readonly firstNonce: Nonce;
  private stopping: { readonly awaited: Set<RegistrationSession>; readonly deadline: Alarm } | undefined;

  constructor(
    readonly context: Context,
    readonly identity: XtrIdentity,
    private readonly store: MappingStore,
    private readonly directory: Directory,
    private readonly options: () => RegistrarOptions,
  ) {
    this.firstNonce = identity.lastNonce;
    this.alarm = context.clock.alarm(() => this.reconcile());
    directory.watch({
      changed: () => this.alarm.by(0),
      restarted: (address) => {
        for (const session of this.sessionsTo([address])) session.restart();
      },
    });
    context.peers.watch((address) => {
      for (const session of this.sessionsTo(context.peers.addressesOf(address))) session.retry();
    });
  }

  get(eid: Eid): LocalEid | undefined {
    return this.locals.get(eidKey(eid));
  }

  /** Whether `nonce` is one that this node has sent since it began to register `eid`. */
  sentSinceAdding(eid: Eid, nonce: Nonce): boolean {
    const local = this.get(eid);
    const first = local && this.additions.get(local)?.nonce;
    return (
      first !== undefined &&
      nonceDistance(first, nonce) > 0 &&
      nonceDistance(nonce, this.identity.lastNonce) >= 0
    );
  }

  /** Whether `nonce` is one that this process sent before it last began to register `eid`. */
  sentBeforeAdding(eid: Eid, nonce: Nonce): boolean {
    const local = this.get(eid);
    const last = local && this.additions.get(local)?.nonce;
    return last !== undefined && nonceDistance(this.firstNonce, nonce) > 0 && nonceDistance(nonce, last) >= 0;
  }

  add(local: LocalEid): void {
    if (this.stopping) return;
    this.additions.set(local, { time: this.context.clock.now(), nonce: this.identity.lastNonce });
    const { record, merge, proxy } = local;
    this.locals.set(eidKey(record.eid), local);
    if (local.kind !== "membership") {
      this.store.put({
        origin: "local",
        owner: NO_OWNER,
        record,
        merge,
        proxy,
        expires: Number.POSITIVE_INFINITY,
      });
    }
    this.alarm.by(0);
  }

  get all(): LocalEid[] {
    return [...this.locals.values()];
  }

  /**
   * Changes an EID that is registered already. It keeps the time and the nonce of when it was first added.
   */
  update(local: LocalEid): void {
    const former = this.get(local.record.eid);
    const addition = former && this.additions.get(former);
    const same =
      former?.kind === local.kind &&
      flagsOf(former) === flagsOf(local) &&
      sameRecord(former.record, local.record);
    if (same) return;
    this.add(local);
    if (addition) this.additions.set(local, addition);
  }

  /** The sites or the options have changed. */
  reconfigure(sites: Sites): void {
    for (const local of this.locals.values()) local.site = sites.ownerOf(local.record.eid) ?? local.site;
    const byName = new Map(sites.all.map((site) => [site.name, site]));
    for (const session of this.allSessions()) {
      const {
        anyEid,
        options: { siteName: name, signing, flags },
      } = session;
      session.configure(
        this.optionsFor(byName.get(name) ?? (anyEid && sites.ownerOf(anyEid)) ?? { name, signing }, flags),
      );
    }
    this.alarm.by(0);
  }

  /** Withdraws the EID wherever it is registered. */
  remove(eid: Eid, once = false): void {
    const key = eidKey(eid);
    const local = this.locals.get(key);
    if (!local) return;
    this.locals.delete(key);
    this.store.remove("local", eid, NO_OWNER);
    const withdrawal = { ...local.record, ttl: 0 };
    for (const session of this.allSessions()) session.withdraw(key, withdrawal, once);
  }

  /** One of the Map-Servers has lost what it held. */
  registerAgain(): void {
    for (const session of this.allSessions()) session.restart();
  }

  /** The way to the Map-Servers has changed, so unanswered Map-Registers are repeated at once. */
  retry(): void {
    for (const session of this.allSessions()) session.retry();
  }

  /** Whether the Map-Notify has the nonce of a recent Map-Register. */
  awaits(notify: MapNotify, from: Endpoint): boolean {
    return this.pendingFor(notify, from) !== undefined;
  }

  /** If the Map-Notify is authentic and answers a recent Map-Register, returns that Map-Register's target. */
  onMapNotify(notify: MapNotify, from: Endpoint): Target | undefined {
    const { drops } = this.context;
    const pending = this.pendingFor(notify, from);
    if (!pending) return undefined;
    const { signing } = pending;
    const { siteName } = pending.session.options;
    if (notify.algorithm !== signing.algorithm || !verify(notify, signing.key)) {
      drops.count("bad-mac", from, () => `a Map-Notify for site "${siteName}" has a wrong MAC or algorithm`);
      return undefined;
    }
    pending.session.acknowledge(pending, notify);
    this.directory.confirmed?.();
    return pending.target;
  }

  /** Withdraws everything, and calls `done` when the Map-Servers that were answering have confirmed it. */
  stop(done: () => void): void {
    const { clock } = this.context;
    const sessions = this.allSessions();
    this.stopping = {
      awaited: new Set(sessions.filter((session) => session.responsive)),
      deadline: clock.alarm(done),
    };
    for (const { record } of [...this.locals.values()]) this.remove(record.eid);
    for (const session of sessions) session.hurry();
    this.stopping.deadline.by(clock.now() + (this.stopping.awaited.size > 0 ? WITHDRAWAL_WAIT : 1));
  }

  emptied(session: RegistrationSession): void {
    const server = ipKey(session.target.address);
    for (const byServer of this.sessions.values())
      if (byServer.get(server) === session) byServer.delete(server);
    if (this.stopping?.awaited.delete(session) && this.stopping.awaited.size === 0)
      this.stopping.deadline.by(0);
  }

  addedAt(key: string): number | undefined {
    const local = this.locals.get(key);
    return local && mayMove(local) && !local.merge ? this.additions.get(local)?.time : undefined;
  }

  unanswered(session: RegistrationSession, misses: number): void {
    this.identity.catchUp();
    this.directory.unanswered?.(session.target.address, misses);
  }

  /** The state of each EID at each Map-Server. */
  *registrations(): Generator<Registration> {
    const withoutServer = new Map(this.locals);
    for (const session of this.allSessions()) {
      const { address: server, multicast } = session.target;
      if (multicast) continue;
      for (const [key, { record, state, confirmed }] of session.states()) {
        withoutServer.delete(key);
        const membership = this.locals.get(key)?.kind === "membership";
        yield { eid: record.eid, site: session.options.siteName, server, state, confirmed, membership };
      }
    }
    for (const { record, site } of withoutServer.values())
      yield { eid: record.eid, site: site.name, state: "no-map-server" };
  }

  /** The rows of `show registrations`. */
  *list(): Generator<RegistrationView> {
    const now = this.context.clock.now();
    for (const { eid, site, server, state, confirmed, membership } of this.registrations()) {
      const age = confirmed === undefined ? undefined : Math.floor((now - confirmed) / 1000);
      yield server
        ? {
            eid: formatEid(eid),
            site,
            server: formatIp(server),
            state,
            age,
            membership: membership || undefined,
          }
        : { eid: formatEid(eid), site, state };
    }
  }

  private pendingFor({ nonce }: MapNotify, from: Endpoint): PendingRegister | undefined {
    const pending =
      this.pendingRegisters.get(pendingKey(nonce, from.ip)) ?? this.pendingRegisters.get(pendingKey(nonce));
    return pending && this.context.clock.now() - pending.sent <= this.options().timeout ? pending : undefined;
  }

  private optionsFor(
    { name: siteName, signing }: Pick<Site, "name" | "signing">,
    flags: number,
  ): SessionOptions {
    const { security, ...common } = this.options();
    return {
      ...common,
      siteName,
      signing,
      flags: (flags & ~RegisterFlag.security) | flag(security, RegisterFlag.security),
    };
  }

  private allSessions(): RegistrationSession[] {
    return [...this.sessions.values()].flatMap((byServer) => [...byServer.values()]);
  }

  private sessionsTo(addresses: readonly Ip[]): RegistrationSession[] {
    return [...this.sessions.values()].flatMap((byServer) =>
      addresses.flatMap((address) => byServer.get(ipKey(address)) ?? []),
    );
  }

  /** Registers each EID with the Map-Servers that the directory now names, and with no others. */
  private reconcile(): void {
    const wanted = new Map(
      [...this.locals].map(([key, local]) => [key, this.registerEverywhere(key, local)]),
    );
    for (const session of this.allSessions()) {
      // The EID is not withdrawn from a former Map-Server. ITRs with older DNS answers may still ask that
      // server, and get an answer until the registration expires there.
      for (const key of session.keys()) if (wanted.get(key)?.has(session) === false) session.drop(key);
    }
    if (this.directory.passesOn) for (const byServer of this.sessions.values()) this.handOver(byServer);
  }

  /** After a change to another member of the group, sends the unconfirmed withdrawals to the new member. */
  private handOver(byServer: Map<string, RegistrationSession>): void {
    for (const former of [...byServer.values()]) {
      for (const record of former.withdrawals()) {
        const [target] = this.directory.mapServersFor(record.eid);
        const session = target && this.sessionTo(byServer, target, former.options);
        if (!session || session === former) continue;
        former.drop(eidKey(record.eid));
        session.register(eidKey(record.eid), record);
      }
    }
  }

  private sessionTo(
    byServer: Map<string, RegistrationSession>,
    target: Target,
    options: SessionOptions,
  ): RegistrationSession {
    const server = ipKey(target.address);
    const session = byServer.get(server) ?? new RegistrationSession(this, target, options);
    byServer.set(server, session);
    session.target = target;
    return session;
  }

  private registerEverywhere(key: string, local: LocalEid): Set<RegistrationSession> {
    const flags = flagsOf(local);
    const kind = `${flags} ${local.site.name}`;
    const byServer = this.sessions.get(kind) ?? new Map<string, RegistrationSession>();
    this.sessions.set(kind, byServer);
    const options = this.optionsFor(local.site, flags);
    const used = new Set<RegistrationSession>();
    let groupSession: RegistrationSession | undefined;
    for (const target of this.directory.mapServersFor(local.record.eid)) {
      const session = this.sessionTo(byServer, target, options);
      session.setGroupSession(groupSession);
      if (target.multicast) groupSession = session;
      session.register(key, local.record);
      used.add(session);
    }
    return used;
  }
}
