import type { Directory } from "../../decent/directory.ts";
import type { Mapping } from "../../store/mapping.ts";
import { answerFrom, uncacheable } from "../../store/overlap.ts";
import { PrefixTable } from "../../store/prefix-table.ts";
import type { MappingStore } from "../../store/store.ts";
import { ipOf } from "../../wire/address.ts";
import { sameBytes } from "../../wire/bytes.ts";
import { type Eid, eidKey, firstAddress, isRange } from "../../wire/eid.ts";
import type { Ip } from "../../wire/ip.ts";
import type { MappingRecord } from "../../wire/record.ts";
import { emptyRecord } from "../../wire/record.ts";

/** How long a Map-Server that has missed a withdrawal keeps the registration (RFC 9301 §8.2). */
const REGISTRATION_TIMEOUT = 180_000;
const MAX_WITHDRAWN = 4096;

/** The part of the ETR that answers Map-Requests, with authoritative records for this router's own EIDs. */
export class Etr {
  /** The prefixes that this router has lately given up, each with the time at which it is forgotten. */
  private readonly withdrawn = new PrefixTable<number>();
  /** The same prefixes, oldest first. */
  private readonly order = new Map<string, Eid>();

  constructor(
    private readonly store: MappingStore,
    private readonly directory: Pick<Directory, "blockLength">,
  ) {
    store.watch(({ origin, eid, after }) => {
      if (origin === "local" && !after && isRange(eid)) this.noteWithdrawal(eid);
    });
  }

  match(eid: Eid): Mapping | undefined {
    return this.store.match("local", eid);
  }

  /** `best` is what `match` gave for `eid`. */
  answer(best: Mapping, eid: Eid, room: number): MappingRecord[] {
    // A Map-Server may have forwarded the request for a prefix that has been withdrawn since. It has then not
    // checked whether other routers have registered inside `best`, so the answer stays within that prefix.
    this.forgetOldWithdrawals();
    const floor = Math.max(this.directory.blockLength(eid), this.withdrawn.longestPrefix(eid)?.length ?? 0);
    const attempt = (asked: Eid): MappingRecord[] | undefined =>
      floor > asked.length
        ? undefined
        : answerFrom(this.store, this.match(asked) ?? best, asked, floor, room);
    return attempt(eid) ?? attempt(firstAddress(eid)) ?? uncacheable(best.record, eid);
  }

  /** RFC 9301 §7.1: the record, with the p bit on the locator that was probed. */
  answerProbe(eid: Eid, probed: Ip): MappingRecord | undefined {
    const record = this.match(eid)?.record;
    const locators = record?.locators.map((locator) => {
      const ip = ipOf(locator.address);
      return { ...locator, probed: ip !== undefined && sameBytes(ip, probed) };
    });
    return record && locators && { ...record, locators };
  }

  private noteWithdrawal(eid: Eid): void {
    const key = eidKey(eid);
    this.order.delete(key);
    this.order.set(key, eid);
    this.withdrawn.set(eid, this.store.clock.now() + REGISTRATION_TIMEOUT);
    this.forgetOldWithdrawals();
  }

  private forgetOldWithdrawals(): void {
    for (const [key, eid] of this.order) {
      const isRecent = (this.withdrawn.get(eid) ?? 0) > this.store.clock.now();
      if (isRecent && this.order.size <= MAX_WITHDRAWN) return;
      this.order.delete(key);
      this.withdrawn.delete(eid);
    }
  }
}

/** A PETR has no EID of its own, and is probed for the whole address space of an instance. */
export function answerProbeAsPetr(eid: Eid, instances: readonly number[]): MappingRecord | undefined {
  return eid.length === 0 && instances.includes(eid.iid)
    ? { ...emptyRecord(eid, 0), authoritative: true }
    : undefined;
}
