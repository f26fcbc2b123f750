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

/** A copy lives longer than its original by the time that it was under way. */
const TRANSIT_MARGIN = 30_000;
/** A neighbour that is cut off may take a registration with a long lifetime, which a withdrawal must outlast. */
const PARTITION_MEMORY = 24 * 3_600_000;
/** A record of an ending that is itself about to end is not worth passing round. */
const SHORTEST_MEMORY = 1000;

export type Signature = Pick<Stamp, "keyId" | "replayProtected" | "nonce">;

export interface ReplicaOptions {
  readonly timing: Timing;
  /** The most withdrawn and expired registrations to remember. */
  readonly limit: () => number;
}

/** Positive where `a` is the later. The xTR's nonces decide where they can, and every server gets the same result. */
function compare({ stamp: a, record }: Stamped, other: Stamped): number {
  const b = other.stamp;
  if (a.originator !== "" && a.originator === b.originator) return a.sequence - b.sequence;
  const order =
    a.replayProtected && b.replayProtected && a.keyId === b.keyId
      ? nonceDistance(b.nonce, a.nonce)
      : a.time - b.time;
  // One Map-Register that has expired here and not yet there is no news either way.
  if (order !== 0 || (nonceDistance(a.nonce, b.nonce) === 0 && (record.ttl === 0) !== isWithdrawal(other)))
    return order;
  return a.originator === b.originator ? 0 : a.originator > b.originator ? 1 : -1;
}

/** The store's registrations as an SCSP cache, together with a memory of those that have ended. */
export class Replica implements Cache {
  readonly keys = new CacheKeys((eid) =>
    [this.store, this.ended].some((store) => store.get("registered", eid)),
  );
  /** Told of each pushed entry that expires here. */
  onExpiry: ((summary: Summary) => void) | undefined;
  /** Withdrawn and expired registrations, until no older copy can be alive anywhere. */
  private readonly ended: MappingStore;
  private originator: string;
  /** What `time` would have given when the monotonic clock stood at 0. */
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
      const memory = this.remember(before as Stamped, before.stamp.horizon + TRANSIT_MARGIN);
      if (memory.stamp.originator === "") this.onExpiry?.(this.summaryOf(memory));
    });
  }

  /** As many have ended as are live, at most. */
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

  /** Stores what a Map-Register says. With `pushed`, every neighbour is sent that Map-Register too; with `cutOff`, one is down. */
  register(
    entry: Entry,
    signature: Signature,
    { pushed, cutOff }: { pushed: boolean; cutOff: boolean },
  ): { stored: Stamped; changed: boolean } {
    const { clock } = this.host;
    const { eid } = entry.record;
    const held = this.held({ eid, owner: entry.owner });
    const rivals = this.store.get("registered", eid)?.entries ?? [];
    // Later than all that it follows here, whatever the other servers' clocks say.
    let time = this.time(clock.wall());
    for (const { stamp } of held ? [held, ...rivals] : rivals) time = Math.max(time, (stamp?.time ?? 0) + 1);
    const horizon = isWithdrawal(entry)
      ? clock.now() + Math.max(this.options.timing.timeout, cutOff ? PARTITION_MEMORY : 0)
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
    return { stored, changed: !held || !saysTheSame(held, stored) };
  }

  /** Makes this server the originator of an entry that was taken as pushed. */
  adopt(subject: Subject): Stamped | undefined {
    const held = this.held(subject);
    if (held?.stamp.originator !== "") return undefined;
    const adopted = { ...held, stamp: { ...held.stamp, ...this.nextVersion(false) } };
    this.put(adopted);
    return adopted;
  }

  /** Stores a neighbour's record if it is news and `admit` names a site for it. */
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
    // Transit blurs the age of a claim, which must not reorder two of them.
    const since =
      Math.abs((body.since ?? Number.NaN) - (held?.since ?? Number.NaN)) < 1000 ? held?.since : body.since;
    const stamp = { ...body.stamp, horizon: Math.max(body.stamp.horizon, held?.stamp.horizon ?? 0) };
    const entry: Stamped = { ...body, origin: "registered", owner, record, since, stamp, direct: false };
    const order = held ? compare(entry, held) : 1;
    if (order <= 0) return order < 0 ? "stale" : "known";
    if (typeof content === "string" && (isWithdrawal(entry) || digestOf(entry) !== content)) return "lacks";
    if (!held && entry.expires - now < (isWithdrawal(entry) ? SHORTEST_MEMORY : 1)) return "known";
    const site = admit(entry);
    if (site === undefined) return "known";
    const expires = isWithdrawal(entry) ? Math.max(entry.expires, stamp.horizon) : entry.expires;
    this.time(stamp.time);
    if (!isWithdrawal(entry)) this.keepAhead(entry);
    this.put({ ...entry, site, expires });
    return held && saysTheSame(held, entry) ? "refreshed" : "changed";
  }

  /** What was pushed has no originator. It is named by its content, so that all who were sent it agree. */
  summaryOf(entry: Stamped, key = this.keys.of({ eid: entry.record.eid, owner: entry.owner })): Summary {
    return { key, originator: entry.stamp.originator || digestOf(entry), sequence: entry.stamp.sequence };
  }

  /** The latest time that this server's clock or a neighbour has shown, and what has passed since. It never goes back. */
  private time(shown: number): number {
    const now = this.host.clock.now();
    this.timeOffset = Math.max(this.timeOffset, shown - now);
    return Math.floor(now + this.timeOffset);
  }

  /**
   * What was pushed here before this server had heard a neighbour's time may bear a time from 1970.
   * Where it has longer to live than a rival that now arrives, it was registered after that.
   */
  private keepAhead({ owner, record, stamp, expires }: Stamped): void {
    for (const rival of this.store.get("registered", record.eid)?.entries ?? []) {
      const own = !sameOwner(rival.owner, owner) && rival.stamp?.originator === "" ? rival.stamp : undefined;
      if (own && own.time <= stamp.time && rival.expires > expires)
        this.store.put({ ...rival, stamp: { ...own, time: stamp.time + 1 } });
    }
  }

  /** One count serves all entries. At its end, and at each start, the server takes a new Originator ID. */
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
    if (isWithdrawal(entry)) this.remember(entry, entry.expires);
    else this.store.put(entry);
  }

  private remember({ owner, record, source, stamp }: Stamped, expires: number): Stamped {
    const { ended } = this;
    const [oldest] =
      ended.size("registered") >= this.options.limit()
        ? (ended.nextToExpire("registered")?.entries ?? [])
        : [];
    if (oldest) ended.remove("registered", oldest.record.eid, oldest.owner);
    const memory: Stamped = {
      origin: "registered",
      owner,
      record: emptyRecord(record.eid, 0),
      merge: false,
      proxy: false,
      source,
      stamp,
      expires,
    };
    ended.put(memory);
    return memory;
  }
}

function saysTheSame(a: Entry, b: Entry): boolean {
  if (isWithdrawal(a) || isWithdrawal(b)) return isWithdrawal(a) && isWithdrawal(b);
  return a.merge === b.merge && a.proxy === b.proxy && sameRecord(a.record, b.record);
}
