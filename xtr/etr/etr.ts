import type { Directory } from "../../decent/directory.ts";
import type { Mapping } from "../../store/mapping.ts";
import { answerFrom, uncacheable } from "../../store/overlap.ts";
import type { MappingStore } from "../../store/store.ts";
import { ipOf } from "../../wire/address.ts";
import { sameBytes } from "../../wire/bytes.ts";
import { type Eid, firstAddress } from "../../wire/eid.ts";
import type { Ip } from "../../wire/ip.ts";
import type { MappingRecord } from "../../wire/record.ts";
import { emptyRecord } from "../../wire/record.ts";

/** The part of the ETR that answers Map-Requests, with authoritative records for this router's own EIDs. */
export class Etr {
  constructor(
    private readonly store: MappingStore,
    private readonly directory: Pick<Directory, "blockLength">,
  ) {}

  match(eid: Eid): Mapping | undefined {
    return this.store.match("local", eid);
  }

  /** `best` is what `match` gave for `eid`. */
  answer(best: Mapping, eid: Eid, room: number): MappingRecord[] {
    const floor = this.directory.blockLength(eid);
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
}

/** A PETR has no EID of its own, and is probed for the whole address space of an instance. */
export function answerProbeAsPetr(eid: Eid, instances: readonly number[]): MappingRecord | undefined {
  return eid.length === 0 && instances.includes(eid.iid)
    ? { ...emptyRecord(eid, 0), authoritative: true }
    : undefined;
}
