import type { Timing } from "../../host/context.ts";
import type { Clock, Random } from "../../host/host.ts";
import type { Entry, Stamp } from "../../store/mapping.ts";
import { asRegistered } from "../../store/merge.ts";
import { sameOwner } from "../../store/owner.ts";
import { MappingStore } from "../../store/store.ts";
import { type Reader, WireError } from "../../wire/bytes.ts";
import { nonceDistance } from "../../wire/header.ts";
import { emptyRecord, sameRecord } from "../../wire/record.ts";
import { digestOf, isWithdrawal, readBody, type Stamped, writeBody } from "./body.ts";
import { CacheKeys, type Subject } from "./cache-key.ts";
import type { Cache, Outcome } from "./link.ts";
import { FIRST_SEQUENCE, isAsNew, LAST_SEQUENCE, type Summary } from "./packet.ts";
import { randomId } from "./session.ts";

/**
 * A copy of an entry expires later than the original, by the time that it spent in transit. This allows for
 * that.
 */
const TRANSIT_MARGIN = 30_000;
/**
 * How long a withdrawal is kept if a neighbour is down. That neighbour may meanwhile have accepted a
 * registration with a long lifetime, which the withdrawal must outlast.
 */
const PARTITION_RETENTION = 24 * 3_600_000;
/** A withdrawn or expired entry with less time left than this is not worth storing and flooding. */
const MIN_RETENTION = 1000;

export type Signature = Pick<Stamp, "keyId" | "replayProtected" | "nonce">;

export interface ReplicaOptions {
  readonly timing: Timing;
  /** The most withdrawn and expired registrations to remember. */
  readonly limit: () => number;
}

/**
 * Positive where `a` is the later. The xTR's nonces decide where they can, and every server gets the same
 * result.
 */
function compare({ stamp: a, record }: Stamped, other: Stamped): number {
  const b = other.stamp;
  if (a.originator !== "" && a.originator === b.originator) return a.sequence - b.sequence;
  const order =
    a.replayProtected && b.replayProtected && a.keyId === b.keyId
      ? nonceDistance(b.nonce, a.nonce)
      : a.time - b.time;
  // If both come from one Map-Register, which has expired at one server and not yet at the other, neither
  // wins.
  if (order !== 0 || (nonceDistance(a.nonce, b.nonce) === 0 && (record.ttl === 0) !== isWithdrawal(other)))
    return order;
  return a.originator === b.originator ? 0 : a.originator > b.originator ? 1 : -1;
}

/**
 * Presents the store's registrations as an SCSP cache, together with those that were withdrawn or have
 * expired.
 */
export class Replica implements Cache {
  readonly keys = new CacheKeys((eid) =>
    [this.store, this.ended].some((store) => store.get("registered", eid)),
  );
  /** Called for each pushed entry (see `register`) that expires here. */
  onExpiry: ((summary: Summary) => void) | undefined;
  /** Withdrawn and expired registrations, until no older copy can be alive anywhere. */
  private readonly ended: MappingStore;
  private originator: string;
  /** What `logicalTime` would have given when the monotonic clock stood at 0. */
  private timeOffset = 0;
  private sequence = FIRST_SEQUENCE - 1;

  constructor(
    private readonly host: { readonly clock: Clock; readonly random: Random },
    private readonly store: MappingStore,
    private readonly options: ReplicaOptions,
  ) {
    this.ended = new MappingStore(host.clock);
    this.originator = randomId(host.random);
    store.watch(({ before, expired }) => {
      if (!expired || !before?.stamp) return;
      const endedEntry = this.keepEnded(before as Stamped, before.stamp.horizon + TRANSIT_MARGIN);
      if (endedEntry.stamp.originator === "") this.onExpiry?.(this.summaryOf(endedEntry));
    });
  }

  /** The limit applies once to live entries and once to ended ones. */
  get capacity(): number {
    return 2 * this.options.limit();
  }

  *summaries(): Generator<Summary> {
    for (const store of [this.store, this.ended])
      for (const { entries } of store.list("registered"))
        for (const entry of entries) if (entry.stamp) yield this.summaryOf(entry as Stamped);
  }

  find(key: string): Summary | undefined {
    const entry = this.heldFor(key);
    return entry && this.summaryOf(entry, key);
  }

  read(key: string, full: boolean): { summary: Summary; body: Uint8Array } | undefined {
    const entry = this.heldFor(key);
    return (
      entry && { summary: this.summaryOf(entry, key), body: writeBody(entry, this.host.clock.now(), full) }
    );
  }

  /**
   * Stores one record of a Map-Register.
   *
   * `pushed` means that every neighbour is sent that Map-Register too, so the entry has no originator and
   * need not be flooded. `cutOff` means that a neighbour is down.
   */
  register(
    entry: Entry,
    signature: Signature,
    { pushed, cutOff }: { pushed: boolean; cutOff: boolean },
  ): { stored: Stamped; changed: boolean } {
    const { clock } = this.host;
    const { eid } = entry.record;
    const held = this.held({ eid, owner: entry.owner });
    const others = this.store.get("registered", eid)?.entries ?? [];
    // The entry's time must be later than that of every entry for the EID here, even if the servers' clocks
    // differ.
    let time = this.logicalTime(clock.wall());
    for (const { stamp } of held ? [held, ...others] : others) time = Math.max(time, (stamp?.time ?? 0) + 1);
    const horizon = isWithdrawal(entry)
      ? clock.now() + Math.max(this.options.timing.timeout, cutOff ? PARTITION_RETENTION : 0)
      : entry.expires;
    const stamp = {
      ...signature,
      ...this.nextVersion(pushed),
      time,
      horizon: Math.max(horizon, held?.stamp.horizon ?? 0),
    };
    const stored = {
      ...entry,
      stamp,
      expires: isWithdrawal(entry) ? stamp.horizon + TRANSIT_MARGIN : entry.expires,
    };
    this.put(stored);
    return { stored, changed: !held || !sameContent(held, stored) };
  }

  /** Makes this server the originator of an entry that was stored as pushed, so that it can be flooded. */
  adopt(subject: Subject): Stamped | undefined {
    const held = this.held(subject);
    if (held?.stamp.originator !== "") return undefined;
    const adopted = { ...held, stamp: { ...held.stamp, ...this.nextVersion(false) } };
    this.put(adopted);
    return adopted;
  }

  /** Stores a neighbour's record if it is newer than the one here, and `admit` names a site for it. */
  take(summary: Summary, reader: Reader, admit: (entry: Stamped) => string | undefined): Outcome {
    const now = this.host.clock.now();
    const { content, ...body } = readBody(reader, summary, now);
    const { eid: named, owner } = this.keys.parse(summary.key);
    const eid = typeof content === "string" ? named : content.eid;
    if (eid && typeof content !== "string" && this.keys.of({ eid, owner }) !== summary.key)
      throw new WireError("malformed", "a synced record is not of the EID in its Cache Key");
    const held = eid && this.held({ eid, owner });
    if (held && body.stamp.originator === "" && isAsNew(this.summaryOf(held, summary.key), summary))
      return "known";
    const record = typeof content === "string" ? held?.record : asRegistered(content);
    if (!record) return "lacks";
    // Time in transit shifts `since` a little. A small shift is ignored, so that it cannot change which of
    // two xTRs appears to have got the EID first.
    const since =
      Math.abs((body.since ?? Number.NaN) - (held?.since ?? Number.NaN)) < 1000 ? held?.since : body.since;
    const stamp = { ...body.stamp, horizon: Math.max(body.stamp.horizon, held?.stamp.horizon ?? 0) };
    const entry: Stamped = { ...body, origin: "registered", owner, record, since, stamp, direct: false };
    const order = held ? compare(entry, held) : 1;
    if (order <= 0) return order < 0 ? "stale" : "known";
    if (typeof content === "string" && (isWithdrawal(entry) || digestOf(entry) !== content)) return "lacks";
    if (!held && entry.expires - now < (isWithdrawal(entry) ? MIN_RETENTION : 1)) return "known";
    const site = admit(entry);
    if (site === undefined) return "known";
    const expires = isWithdrawal(entry) ? Math.max(entry.expires, stamp.horizon) : entry.expires;
    this.logicalTime(stamp.time);
    if (!isWithdrawal(entry)) this.redatePushedEntries(entry);
    this.put({ ...entry, site, expires });
    return held && sameContent(held, entry) ? "refreshed" : "changed";
  }

  /**
   * A pushed entry has no originator. Its digest serves as the Originator ID, so that every server that got
   * the Map-Register gives the same summary.
   */
  summaryOf(entry: Stamped, key = this.keys.of({ eid: entry.record.eid, owner: entry.owner })): Summary {
    return { key, originator: entry.stamp.originator || digestOf(entry), sequence: entry.stamp.sequence };
  }

  /**
   * A clock that never goes back: the latest time that this server's wall clock or a neighbour's entry has
   * shown, plus the time that has passed since.
   */
  private logicalTime(shown: number): number {
    const now = this.host.clock.now();
    this.timeOffset = Math.max(this.timeOffset, shown - now);
    return Math.floor(now + this.timeOffset);
  }

  /**
   * Keeps pushed entries in the right order when another xTR's entry for the same EID arrives. An entry that
   * was stored before this server had heard a neighbour's time may be dated 1970, if the clock was not set.
   * If it has longer to live than the arriving entry, it was registered later, so it is given a later time.
   */
  private redatePushedEntries({ owner, record, stamp, expires }: Stamped): void {
    for (const otherEntry of this.store.get("registered", record.eid)?.entries ?? []) {
      const own =
        !sameOwner(otherEntry.owner, owner) && otherEntry.stamp?.originator === ""
          ? otherEntry.stamp
          : undefined;
      if (own && own.time <= stamp.time && otherEntry.expires > expires)
        this.store.put({ ...otherEntry, stamp: { ...own, time: stamp.time + 1 } });
    }
  }

  /**
   * One sequence number serves all entries. When it runs out, and at each start, the server takes a new
   * Originator ID.
   */
  private nextVersion(pushed: boolean): Pick<Stamp, "originator" | "sequence"> {
    if (pushed) return { originator: "", sequence: FIRST_SEQUENCE };
    if (++this.sequence > LAST_SEQUENCE)
      [this.originator, this.sequence] = [randomId(this.host.random), FIRST_SEQUENCE];
    return { originator: this.originator, sequence: this.sequence };
  }

  private held({ eid, owner }: Subject): Stamped | undefined {
    const find = (store: MappingStore): Entry | undefined =>
      store.get("registered", eid)?.entries.find((each) => sameOwner(each.owner, owner));
    const entry = find(this.store) ?? find(this.ended);
    return entry?.stamp ? (entry as Stamped) : undefined;
  }

  private heldFor(key: string): Stamped | undefined {
    const { eid, owner } = this.keys.parse(key);
    return eid && this.held({ eid, owner });
  }

  private put(entry: Stamped): void {
    const [from, { eid }] = [isWithdrawal(entry) ? this.store : this.ended, entry.record];
    from.remove("registered", eid, entry.owner);
    if (isWithdrawal(entry)) this.keepEnded(entry, entry.expires);
    else this.store.put(entry);
  }

  private keepEnded({ owner, record, source, stamp }: Stamped, expires: number): Stamped {
    const { ended } = this;
    const [oldest] =
      ended.size("registered") >= this.options.limit()
        ? (ended.nextToExpire("registered")?.entries ?? [])
        : [];
    if (oldest) ended.remove("registered", oldest.record.eid, oldest.owner);
    const endedEntry: Stamped = {
      origin: "registered",
      owner,
      record: emptyRecord(record.eid, 0),
      merge: false,
      proxy: false,
      source,
      stamp,
      expires,
    };
    ended.put(endedEntry);
    return endedEntry;
  }
}

function sameContent(a: Entry, b: Entry): boolean {
  if (isWithdrawal(a) || isWithdrawal(b)) return isWithdrawal(a) && isWithdrawal(b);
  return a.merge === b.merge && a.proxy === b.proxy && sameRecord(a.record, b.record);
}
