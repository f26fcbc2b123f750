/**
 * Keeps the map-cache current. An entry is looked up again when a Solicit-Map-Request names it
 * (RFC 9301 §6.1), and when the Map-Server that would send one no longer answers. Traffic uses the
 * old entry until the new answer is there.
 */
import type { Directory } from "../../decent/directory.ts";
import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import type { Entry, Mapping } from "../../store/mapping.ts";
import type { MappingStore } from "../../store/store.ts";
import { sameBytes } from "../../wire/bytes.ts";
import { type Eid, eidKey, firstAddress } from "../../wire/eid.ts";
import { type Nonce, sameNonce } from "../../wire/header.ts";
import { CONTROL_PORT, type Ip, includesIp, ipKey } from "../../wire/ip.ts";
import { isEverything, RequestFlag } from "../../wire/map-request.ts";
import type { MappingRecord } from "../../wire/record.ts";
import { type Itr, type LookupOptions, PAUSE } from "./itr.ts";
import type { Answer } from "./requester.ts";

/** RFC 9301 §6.1, for an SMR that is not from a Map-Server. */
const SMR_INTERVAL = 3000;
/** Lookups are started this many at a time, which makes 2,000 a second. */
const BATCH = 100;
const BATCH_TIME = 50;
/**
 * The most cache entries that one sender's SMRs may make the node scan in a second. There is a limit because
 * anyone can forge an SMR with a Map-Server's address.
 */
const MAX_SCANNED = 100_000;
const MAX_SERVERS = 4096;
/**
 * How long an entry waits for its new answer after an SMR. The lookup is for the entry's first address, and a
 * Map-Server that has just started may be silent for that one while it knows the answer for others.
 */
const PATIENCE = 1000;
const INVOKED = { flags: RequestFlag.smrInvoked };

type Server = NonNullable<LookupOptions["prefer"]>;

interface Stale {
  /** The entry is stale for as long as it holds this same record object. A new answer replaces the object. */
  readonly record: MappingRecord;
  readonly options: LookupOptions;
  readonly notBefore: number;
}

export interface RefresherParts {
  readonly store: MappingStore;
  readonly itr: Itr;
  readonly directory: Pick<Directory, "mapResolversFor">;
  /** Milliseconds between the checks of a Map-Server. Absent where nothing is probed. */
  readonly checkInterval: number | undefined;
  /** Told of each prefix that is found to be out of date. */
  readonly onStale: (prefix: Eid) => void;
}

/** The Map-Server that gave the answer, and so will send an SMR when it changes. */
function serverOf({ entries: [entry] }: Mapping): Server | undefined {
  return entry?.server ?? (entry?.source && { to: entry.source });
}

function keyOf({ from, to }: Server): string {
  return `${ipKey(to)} ${from && ipKey(from)}`;
}

function isFrom(mapping: Mapping, address: Ip): boolean {
  const server = serverOf(mapping);
  return server !== undefined && sameBytes(server.to, address);
}

export class Refresher {
  private readonly stale = new Map<string, Stale>();
  /** When each prefix was or will be looked up because of an SMR that is rate-limited, oldest first. */
  private readonly solicited = new Map<string, number>();
  /** When each path to a Map-Server is next checked. */
  private readonly checks = new Map<string, number>();
  /**
   * The Map-Servers that have given answers, each with the nonce of the SMR that announced its last restart.
   */
  private readonly servers = new Map<string, Nonce | undefined>();
  /** When the first lookup that an SMR caused was started, for each record that is not yet replaced. */
  private readonly askedAt = new WeakMap<MappingRecord, number>();
  private readonly alarm: Alarm;
  private batchEnd = 0;
  private scanned = { second: 0, counts: new Map<string, number>() };

  constructor(
    private readonly context: Pick<Context, "clock" | "drops">,
    private readonly parts: RefresherParts,
  ) {
    this.alarm = context.clock.alarm(() => this.run());
    parts.store.watch(({ origin, eid, after }) => {
      if (origin === "cached" && after) this.noteServer(after);
      // A change to this node's own EIDs or registrations means that overlapping cache entries may be wrong.
      if (origin !== "cached" && parts.store.size("cached") > 0) this.refresh(eid);
    });
  }

  /** `eid` is one that an SMR from `from` names. */
  onSolicitation(eid: Eid, from: Ip, nonce: Nonce): void {
    const best = this.parts.store.match("cached", eid);
    if (isEverything(eid)) this.onRestart(from, nonce);
    else if (this.isResolver(from, eid) || (best && isFrom(best, from))) {
      const mappings = this.findWithinLimit(from, () => this.overlapping(eid));
      if (mappings) this.markAll(eid, mappings, INVOKED, from);
    } else if (best) this.mark(best, INVOKED, this.nextAllowedTime(eidKey(best.eid)));
  }

  /** Looks up again whatever overlaps `prefix`. */
  refresh(prefix: Eid): void {
    this.markAll(prefix, this.overlapping(prefix), {});
  }

  refreshAll(): void {
    this.markAll(undefined, [...this.parts.store.list("cached")], {});
  }

  /**
   * Traffic to `eid` depends on the cache. If its entry is out of date and the new answer is overdue, `eid`
   * itself is looked up.
   */
  relyOn(eid: Eid): void {
    const { store, itr } = this.parts;
    const mapping = store.match("cached", eid);
    if (!mapping) return;
    const askedAt = this.askedAt.get(mapping.record);
    const isOverdue = askedAt !== undefined && this.context.clock.now() - askedAt >= PATIENCE;
    if (isOverdue && !itr.isLookingUp(eid) && !itr.isBusy) itr.resolve(eid, () => undefined);
    this.checkServer(mapping, eid);
  }

  /** From time to time, asks the Map-Server that gave `mapping` whether it still answers. */
  private checkServer(mapping: Mapping, eid: Eid): void {
    const { store, itr, checkInterval } = this.parts;
    const { clock } = this.context;
    const server = serverOf(mapping);
    if (!server || checkInterval === undefined) return;
    const key = keyOf(server);
    const due = Math.max(this.checks.get(key) ?? 0, (mapping.entries[0]?.since ?? 0) + checkInterval);
    if (clock.now() < due) return;
    if (this.checks.size >= MAX_SERVERS) this.checks.clear();
    this.checks.set(key, Number.POSITIVE_INFINITY);
    itr.resolveAgain(
      eid,
      (_outcome, answering) => {
        this.checks.set(key, clock.now() + checkInterval);
        if (answering && keyOf({ to: answering.to, from: server.from && answering.from }) === key) return;
        for (const each of [...store.list("cached")])
          if (keyOf(serverOf(each) ?? server) === key) this.markAll(each.eid, [each], {});
      },
      // One lost packet is no reason to look everything up again.
      { prefer: server, preferredTries: 2 },
    );
  }

  private isResolver(address: Ip, eid: Eid): boolean {
    const resolvers = this.parts.directory.mapResolversFor(eid);
    return resolvers !== "self" && includesIp(resolvers, address);
  }

  /**
   * A Map-Server has restarted, so all its answers may be out of date. It repeats its SMR with the same
   * nonce, and the repeats are ignored.
   */
  private onRestart(from: Ip, nonce: Nonce): void {
    const { store, itr } = this.parts;
    const key = ipKey(from);
    const last = this.servers.get(key);
    if (!this.servers.has(key) || (last && sameNonce(last, nonce))) return;
    const mappings = this.findWithinLimit(from, () => [...store.list("cached")]);
    if (!mappings) return;
    this.servers.set(key, nonce);
    // An ETR's own answer does not show which Map-Server passed the request on.
    for (const mapping of mappings)
      if (mapping.record.authoritative)
        this.mark(mapping, INVOKED, this.nextAllowedTime(eidKey(mapping.eid)));
    const answers = mappings.filter((mapping) => isFrom(mapping, from));
    this.markAll(undefined, answers, INVOKED, from);
    // The server gives no negative reply for a while, so it cannot replace these even where they now hide a
    // registration. Once they have expired, each destination is looked up for itself.
    for (const { eid, record } of answers)
      if (record.locators.length === 0) itr.cache.expireWithin(eid, PATIENCE);
  }

  private noteServer({ server, source }: Entry): void {
    const address = server?.to ?? source;
    if (!address || this.servers.has(ipKey(address))) return;
    this.servers.set(ipKey(address), undefined);
    const [oldest] = this.servers.size > MAX_SERVERS ? this.servers.keys() : [];
    if (oldest) this.servers.delete(oldest);
  }

  /**
   * Calls `find`, and counts the results against the sender's `MAX_SCANNED`. Returns undefined if the sender
   * is over that limit. Nothing is lost by that, since a Map-Server repeats its SMR.
   */
  private findWithinLimit(from: Ip, find: () => Mapping[]): Mapping[] | undefined {
    const second = Math.floor(this.context.clock.now() / 1000);
    if (second !== this.scanned.second) this.scanned = { second, counts: new Map() };
    const count = this.scanned.counts.get(ipKey(from)) ?? 0;
    if (count > MAX_SCANNED) {
      this.context.drops.count(
        "rate-limited",
        { ip: from, port: CONTROL_PORT },
        () => "too many Solicit-Map-Requests",
      );
      return undefined;
    }
    const mappings = find();
    this.scanned.counts.set(ipKey(from), count + mappings.length + 1);
    return mappings;
  }

  /**
   * Marks the mappings for a new lookup. It goes to `server` first, which tells it that its SMR has arrived.
   */
  private markAll(
    prefix: Eid | undefined,
    mappings: readonly Mapping[],
    options: LookupOptions,
    server?: Ip,
  ): void {
    const late = ({ records }: Answer): void => {
      for (const { eid } of records) {
        const mapping = this.parts.store.get("cached", eid);
        if (mapping) this.mark(mapping, options, 0);
      }
    };
    this.parts.itr.outdate(prefix, late);
    for (const mapping of mappings) {
      const other = server && this.isResolver(server, mapping.eid) ? { to: server } : undefined;
      const prefer = server && isFrom(mapping, server) ? serverOf(mapping) : other;
      this.parts.itr.outdate(mapping.eid, late);
      this.mark(mapping, { ...options, prefer }, 0);
    }
  }

  private overlapping(prefix: Eid): Mapping[] {
    const { store } = this.parts;
    const covering = store.allCovering("cached", prefix).filter(({ eid }) => eid.length < prefix.length);
    return [...covering, ...store.within("cached", prefix)];
  }

  /**
   * When the prefix may next be looked up because of an SMR. An SMR that comes too soon after the last is
   * delayed and not dropped, since it may be about another change.
   */
  private nextAllowedTime(key: string): number {
    const now = this.context.clock.now();
    for (const [other, time] of this.solicited) {
      if (now - time < SMR_INTERVAL) break;
      this.solicited.delete(other);
    }
    const last = this.solicited.get(key) ?? Number.NEGATIVE_INFINITY;
    const turn = last > now ? last : Math.max(now, last + SMR_INTERVAL);
    this.solicited.delete(key);
    this.solicited.set(key, turn);
    return turn;
  }

  private mark({ eid, record }: Mapping, options: LookupOptions, notBefore: number): void {
    const key = eidKey(eid);
    const former = this.stale.get(key);
    if (former?.record === record && former.notBefore < notBefore) return;
    this.stale.set(key, { record, options, notBefore });
    this.alarm.by(Math.max(notBefore, this.batchEnd));
  }

  private isCached(record: MappingRecord): boolean {
    return this.parts.store.get("cached", record.eid)?.record === record;
  }

  private run(): void {
    const now = this.context.clock.now();
    this.batchEnd = now + BATCH_TIME;
    let started = 0;
    for (const [key, stale] of this.stale) {
      if (started === BATCH || this.parts.itr.isBusy) {
        this.alarm.by(this.batchEnd);
        return;
      }
      if (!this.isCached(stale.record)) this.stale.delete(key);
      else if (stale.notBefore > now) this.alarm.by(Math.max(stale.notBefore, this.batchEnd));
      else {
        this.stale.delete(key);
        this.lookUp(stale);
        started++;
      }
    }
  }

  private lookUp({ record, options }: Stale): void {
    const { store, itr, onStale } = this.parts;
    onStale(record.eid);
    if (options.flags === INVOKED.flags && !this.askedAt.has(record))
      this.askedAt.set(record, this.context.clock.now());
    itr.resolveAgain(
      firstAddress(record.eid),
      (outcome) => {
        const mapping = store.get("cached", record.eid);
        if (mapping?.record !== record) return;
        if ("failure" in outcome) this.mark(mapping, {}, this.context.clock.now() + PAUSE);
        // The answer covers only a part of the old entry. The rest is looked up when a packet needs it.
        else itr.cache.remove(record.eid);
      },
      options,
    );
  }
}
