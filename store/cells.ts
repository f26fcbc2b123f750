/**
 * Stores mappings as bytes, one cell for each prefix. The usual registration, from one xTR, is packed into
 * the cell itself. Any other mapping is an object that the cell refers to. Sizes are in 32-bit words:
 *
 *     | expires 2 | since 2 | place in the heap 1 | holder 1 | the prefix, as in prefix-cells.ts |
 *     | if packed: the record without its EID, padded to an even number of words |
 *     | if packed with a stamp: unused 1 | sequence 1 | nonce 2 | horizon 2 | time 2 |
 */
import { Reader, sameBytes, Writer } from "../wire/bytes.ts";
import type { Eid } from "../wire/eid.ts";
import { ipKey } from "../wire/ip.ts";
import { type MappingRecord, readRecordBody, recordSize, writeRecordBody } from "../wire/record.ts";
import { Handles } from "./handles.ts";
import type { Order } from "./heap.ts";
import type { Entry, Mapping, Stamp } from "./mapping.ts";
import { MergedMapping } from "./merge.ts";
import { PrefixCells } from "./prefix-cells.ts";

/**
 * The offsets of a cell's words. EXPIRES and SINCE are doubles. HOLDER is the handle of a `Registrant` in a
 * packed cell, and otherwise the negated handle of the mapping's object.
 */
const [EXPIRES, SINCE, SLOT, HOLDER] = [0, 2, 4, 5];
/** The last words of a cell whose entry has a stamp, counted from its end. TIME and HORIZON are doubles. */
const [TIME, HORIZON, NONCE, SEQUENCE, STAMP_SIZE] = [-2, -4, -6, -7, 8];
/**
 * The largest record that is packed. Larger ones are rare, and would leave free cells of sizes that are never
 * reused.
 */
const MAX_PACKED = 256;

/** What all of one xTR's registrations have in common. */
interface Registrant extends Pick<Entry, "owner" | "source" | "direct" | "proxy" | "secKeyId" | "site"> {
  readonly signer: Pick<Stamp, "originator" | "keyId" | "replayProtected"> | undefined;
  readonly key: string;
  uses: number;
}

/** A snapshot of a packed cell. Its `Entry` is built only when it is asked for. */
class PackedMapping implements Mapping {
  readonly eid: Eid;
  readonly origin = "registered";
  readonly proxy: boolean;
  private made: readonly Entry[] | undefined;

  constructor(
    readonly record: MappingRecord,
    private readonly registrant: Registrant,
    private readonly since: number,
    private readonly expires: number,
    private readonly stamp: Stamp | undefined,
  ) {
    this.eid = record.eid;
    this.proxy = registrant.proxy || record.locators.length === 0;
  }

  get entries(): readonly Entry[] {
    const { origin, record, expires, stamp } = this;
    const { owner, source, direct, proxy, secKeyId, site } = this.registrant;
    const since = Number.isNaN(this.since) ? undefined : this.since;
    this.made ??= [
      { origin, owner, record, merge: false, proxy, secKeyId, site, source, direct, since, stamp, expires },
    ];
    return this.made;
  }

  get active(): readonly Entry[] {
    return this.entries;
  }
}

export class Cells extends PrefixCells implements Order {
  private readonly objects = new Handles<MergedMapping>();
  private readonly registrants = new Handles<Registrant>();
  private readonly registrantsByKey = new Map<string, number>();
  private lastRegistrant = 0;
  private readonly body = new Writer(new Uint8Array(MAX_PACKED));

  /** `entries` is oldest first, and not empty. */
  make(eid: Eid, entries: readonly Entry[]): number {
    const [only] = entries;
    const { arena, body } = this;
    const packs =
      only?.origin === "registered" &&
      entries.length === 1 &&
      !only.merge &&
      recordSize(only.record) <= MAX_PACKED;
    body.reset();
    if (packs) writeRecordBody(body, only.record);
    const cell = this.allocate(eid, body.length, packs && only.stamp ? STAMP_SIZE : 0);
    const { words, bytes } = arena;
    words[cell + HOLDER] = packs
      ? this.retainRegistrant(only)
      : -this.objects.add(new MergedMapping(entries));
    const start = this.afterPrefix(cell, eid);
    for (let i = 0; i < body.length; i++) bytes[start + i] = body.buffer[i] ?? 0;
    this.setTimes(cell, entries);
    return cell;
  }

  /** For entries that differ from those held in nothing but their times, their stamps and their source. */
  refresh(cell: number, entries: readonly Entry[]): void {
    const holder = this.arena.at(cell + HOLDER);
    const [only] = entries;
    if (holder < 0) this.objects.get(-holder).entries = entries;
    else if (only) {
      this.arena.words[cell + HOLDER] = this.retainRegistrant(only);
      this.releaseRegistrant(holder);
    }
    this.setTimes(cell, entries);
  }

  release(cell: number): void {
    const holder = this.arena.at(cell + HOLDER);
    if (holder < 0) this.objects.delete(-holder);
    else this.releaseRegistrant(holder);
    this.free(cell);
  }

  read(cell: number): Mapping {
    const { arena } = this;
    const holder = arena.at(cell + HOLDER);
    if (holder < 0) return this.objects.get(-holder);
    const eid = this.eidOf(cell);
    const record = readRecordBody(new Reader(arena.bytes, this.afterPrefix(cell, eid)), eid);
    const registrant = this.registrants.get(holder);
    const since = arena.floats[(cell + SINCE) / 2] ?? 0;
    return new PackedMapping(
      record,
      registrant,
      since,
      this.timeOf(cell),
      registrant.signer && this.stampOf(cell, registrant.signer),
    );
  }

  /** When its first entry expires. */
  timeOf(cell: number): number {
    return this.arena.floats[(cell + EXPIRES) / 2] ?? 0;
  }

  slotOf(cell: number): number {
    return this.arena.at(cell + SLOT);
  }

  setSlot(cell: number, slot: number): void {
    this.arena.words[cell + SLOT] = slot;
  }

  private stampOf(
    cell: number,
    { originator, keyId, replayProtected }: NonNullable<Registrant["signer"]>,
  ): Stamp {
    const { arena } = this;
    const end = cell + this.sizeOf(cell);
    const nonce = { high: arena.at(end + NONCE) >>> 0, low: arena.at(end + NONCE + 1) >>> 0 };
    const time = arena.floats[(end + TIME) / 2] ?? 0;
    const horizon = arena.floats[(end + HORIZON) / 2] ?? 0;
    return { originator, sequence: arena.at(end + SEQUENCE), keyId, replayProtected, nonce, time, horizon };
  }

  private setTimes(cell: number, entries: readonly Entry[]): void {
    const { floats, words } = this.arena;
    let first = Number.POSITIVE_INFINITY;
    for (const { expires } of entries) first = Math.min(first, expires);
    floats[(cell + EXPIRES) / 2] = first;
    floats[(cell + SINCE) / 2] = entries[0]?.since ?? Number.NaN;
    const stamp = entries[0]?.stamp;
    if (!stamp || this.arena.at(cell + HOLDER) < 0) return;
    const end = cell + this.sizeOf(cell);
    floats[(end + TIME) / 2] = stamp.time;
    floats[(end + HORIZON) / 2] = stamp.horizon;
    words[end + NONCE] = stamp.nonce.high;
    words[end + NONCE + 1] = stamp.nonce.low;
    words[end + SEQUENCE] = stamp.sequence;
  }

  private retainRegistrant({ owner, source, direct, proxy, secKeyId, site, stamp }: Entry): number {
    let registrant = this.registrants.find(this.lastRegistrant);
    if (
      registrant?.owner.key !== owner.key ||
      !(registrant.source && source ? sameBytes(registrant.source, source) : registrant.source === source) ||
      registrant.signer?.originator !== stamp?.originator ||
      registrant.signer?.keyId !== stamp?.keyId ||
      registrant.signer?.replayProtected !== stamp?.replayProtected ||
      registrant.direct !== direct ||
      registrant.secKeyId !== secKeyId ||
      registrant.site !== site ||
      registrant.proxy !== proxy
    ) {
      const signer = stamp && {
        originator: stamp.originator,
        keyId: stamp.keyId,
        replayProtected: stamp.replayProtected,
      };
      const key = `${owner.key} ${direct} ${proxy} ${source && ipKey(source)} ${signer && Object.values(signer)} ${secKeyId} ${site}`;
      this.lastRegistrant =
        this.registrantsByKey.get(key) ??
        this.registrants.add({ key, owner, source, direct, proxy, secKeyId, site, signer, uses: 0 });
      this.registrantsByKey.set(key, this.lastRegistrant);
      registrant = this.registrants.get(this.lastRegistrant);
    }
    registrant.uses++;
    return this.lastRegistrant;
  }

  private releaseRegistrant(handle: number): void {
    const registrant = this.registrants.get(handle);
    if (--registrant.uses > 0) return;
    this.registrantsByKey.delete(registrant.key);
    this.registrants.delete(handle);
  }
}
