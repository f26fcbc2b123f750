/** What this node's own registrations say about an EID (RFC 9301 §8.3, §8.4). */
import type { Directory } from "../decent/directory.ts";
import type { Sites } from "../mapserver/sites.ts";
import type { Mapping } from "../store/mapping.ts";
import { answerFrom, around, uncacheable } from "../store/overlap.ts";
import type { MappingStore } from "../store/store.ts";
import { type Eid, firstAddress, groupEid, isIpEid } from "../wire/eid.ts";
import { isMulticast } from "../wire/ip.ts";
import { Action, type MappingRecord } from "../wire/record.ts";

/** Minutes: configured but unregistered, and not an EID at all. */
const UNREGISTERED_TTL = 1;
const NOT_EID_TTL = 15;

/** The records to reply with, or the registration whose ETR must answer. */
export type Verdict = MappingRecord[] | Mapping;

function negative(eid: Eid, ttl: number): MappingRecord {
  return { eid, ttl, action: Action.nativelyForward, authoritative: false, version: 0, locators: [] };
}

export class Lookup {
  constructor(
    private readonly store: MappingStore,
    private readonly sites: Sites,
    private readonly directory: Pick<Directory, "blockLength">,
  ) {}

  /** A range that has no single answer is answered for its first address. */
  decide(eid: Eid, room: number): Verdict {
    const verdict = this.attempt(eid, room) ?? this.attempt(firstAddress(eid), room);
    return verdict ?? uncacheable(this.store.match("registered", eid)?.record ?? negative(eid, 0), eid);
  }

  private attempt(eid: Eid, room: number): Verdict | undefined {
    const members = this.groupAt(eid);
    if (members) return [{ ...members.record, eid }];
    const space = this.sites.spaceOf(eid);
    if (!space)
      return this.sites.hasInside(eid) ? undefined : [this.hole(eid, this.sites.clearance(eid), NOT_EID_TTL)];
    // In pull mode this node knows one block of the sites' space, and must say nothing of the others.
    const floor = this.directory.blockLength(eid);
    if (floor > eid.length && firstAddress(eid) !== eid) return undefined;
    const best = this.store.match("registered", eid);
    if (best) return best.proxy ? answerFrom(this.store, best, eid, floor, room) : best;
    if (this.store.hasInside("registered", eid)) return undefined;
    const length = Math.max(space.length, floor, this.store.clearance("registered", eid));
    return [this.hole(eid, length, UNREGISTERED_TTL)];
  }

  /** RFC 9962 §4.1: a group may be asked for by its bare address. */
  private groupAt(eid: Eid): Mapping | undefined {
    if (!isIpEid(eid) || !isMulticast(eid.bytes) || this.store.get("registered", eid)) return undefined;
    return this.store.match("registered", groupEid(eid));
  }

  private hole(eid: Eid, length: number, ttl: number): MappingRecord {
    return negative(around(eid, length), ttl);
  }
}
