/** What this node's own registrations say about an EID (RFC 9301 §8.3, §8.4). */

import type { Directory } from "../decent/directory.ts";
import type { GapCause, Gaps } from "../mapserver/gaps.ts";
import type { Sites } from "../mapserver/sites.ts";
import { type Entry, type Mapping, sameXtr } from "../store/mapping.ts";
import { withReceivers } from "../store/merge.ts";
import { answerFrom, around, uncacheable } from "../store/overlap.ts";
import type { MappingStore } from "../store/store.ts";
import type { Key } from "../wire/auth.ts";
import { asGroup, type Eid, firstAddress, isGroupEid } from "../wire/eid.ts";
import { emptyRecord, MAX_COUNT, type MappingRecord } from "../wire/record.ts";
import { registersEverywhere } from "../wire/site-id.ts";

/** Minutes: configured but unregistered, and not an EID at all. */
const UNREGISTERED_TTL = 1;
const NOT_EID_TTL = 15;

/** Who answers: this Map-Server with these records, or the ETR that made this registration. */
export type Verdict =
  | { readonly by: "map-server"; readonly records: MappingRecord[] }
  | { readonly by: "etr"; readonly mapping: Mapping };

function answerWith(records: MappingRecord[] | undefined): Verdict | undefined {
  return records && { by: "map-server", records };
}

export class Lookup {
  constructor(
    private readonly store: MappingStore,
    private readonly sites: Sites,
    private readonly directory: Pick<Directory, "blockLength">,
    /**
     * The length of the shortest prefix around an EID that covers no mapping of the node's other mapping
     * systems.
     */
    private readonly minPrefixLength: (eid: Eid) => number,
    private readonly gaps: Pick<Gaps, "isEmpty" | "causeFor" | "clearance">,
  ) {}

  /** Why this node cannot know the answer for now, if it cannot. */
  lacks(asked: Eid): GapCause | undefined {
    if (this.gaps.isEmpty) return undefined;
    const eid = this.sites.spaceOf(asked) ? asked : asGroup(asked);
    if (!this.sites.spaceOf(eid)) return undefined;
    return this.gaps.causeFor(eid, this.store.match("registered", eid)?.eid.length);
  }

  /**
   * The record to answer with. There is no PIM to bring a source's traffic to the receivers of (*,G), so an
   * ITR must send to those as well as to the receivers of (S,G). A group's record therefore also lists the
   * receivers of every wider entry that covers it.
   */
  readonly recordOf = (mapping: Mapping): MappingRecord => {
    const { eid, record } = mapping;
    if (!isGroupEid(eid) || this.sites.ownerOf(eid)?.membership) return record;
    const wider = this.store.allCovering("registered", eid).filter((each) => each.eid.length < eid.length);
    return withReceivers(
      record,
      wider.map((each) => each.record),
    );
  };

  /** The negative answer for an address that no registration covers. */
  denial(eid: Eid): MappingRecord {
    const verdict = this.attempt(eid, 0, true);
    return (verdict?.by === "map-server" && verdict.records[0]) || emptyRecord(eid, UNREGISTERED_TTL);
  }

  /** The length of the registration that answers for `eid`. */
  matchedLength(eid: Eid): number | undefined {
    return this.store.match("registered", eid)?.eid.length;
  }

  /**
   * Decides who answers for `eid`, and with what. A range that has no single answer is answered for its first
   * address. With `byProxy`, this node answers even if the ETR did not ask for proxy replies.
   */
  decide(eid: Eid, room: number, byProxy = false): Verdict {
    const verdict =
      answerWith(this.answerForGroupAddress(eid)) ??
      this.attempt(eid, room, byProxy) ??
      this.attempt(firstAddress(eid), room, byProxy);
    if (verdict) return verdict;
    const best = this.store.match("registered", eid);
    return best && !best.proxy && !this.isShared(best, eid, 0)
      ? { by: "etr", mapping: best }
      : { by: "map-server", records: uncacheable(best ? this.recordOf(best) : emptyRecord(eid, 0), eid) };
  }

  /** What the ETR of `mapping`, which `decide` gave for `eid`, may answer for. */
  scopeOf(mapping: Mapping, eid: Eid): Eid {
    const address = firstAddress(eid);
    const floor = Math.max(this.directory.blockLength(address), this.minPrefixLength(address));
    return floor > mapping.eid.length ? around(address, floor) : mapping.eid;
  }

  /** The key with which an ETR registered, where it can sign and its site still has that key. */
  secKeyOf({ record, secKeyId }: Entry): Key | undefined {
    return this.sites.ownerOf(record.eid)?.keys.find(({ id }) => id === secKeyId);
  }

  private attempt(eid: Eid, room: number, byProxy: boolean): Verdict | undefined {
    const space = this.sites.spaceOf(eid);
    const hidden = Math.max(this.minPrefixLength(eid), this.gaps.clearance(eid));
    // In pull mode this node knows one block of the sites' space, and must say nothing of the others.
    const floor = Math.max(space ? this.directory.blockLength(eid) : this.sites.clearance(eid), hidden);
    if (floor > eid.length) return undefined;
    if (!space) return this.sites.hasInside(eid) ? undefined : this.negativeReply(eid, floor, NOT_EID_TTL);
    const best = this.store.match("registered", eid);
    if (best)
      return best.proxy ||
        byProxy ||
        this.etrWouldCoverTooMuch(best, floor, hidden) ||
        this.isShared(best, eid, floor)
        ? answerWith(answerFrom(this.store, best, eid, floor, room, this.recordOf))
        : { by: "etr", mapping: best };
    if (this.store.hasInside("registered", eid)) return undefined;
    const length = Math.max(space.length, floor, this.store.clearance("registered", eid));
    return this.negativeReply(eid, length, UNREGISTERED_TTL);
  }

  /**
   * Whether the ETR's own reply would cover too much. An ETR answers with its whole prefix, which may cover
   * mappings that it does not know of, or in pull mode more than the block. Only an ETR that runs LISP-Decent
   * computes the block and shortens its answer to it.
   */
  private etrWouldCoverTooMuch({ eid, active }: Mapping, floor: number, hidden: number): boolean {
    return (
      hidden > eid.length ||
      (floor > eid.length && !active.every(({ owner }) => registersEverywhere(owner.identity)))
    );
  }

  /**
   * Whether another xTR has registered inside what the ETR of `best` would answer with. That ETR
   * cannot know, so its reply would hide the other's mapping, and this node answers instead.
   */
  private isShared(best: Mapping, eid: Eid, floor: number): boolean {
    const [etr] = best.active;
    let seen = 0;
    const site = this.sites.ownerOf(best.eid);
    for (const { active, eid: inner } of this.store.within(
      "registered",
      floor > best.eid.length ? around(eid, floor) : best.eid,
    )) {
      // The sites are compared as well as the xTRs, since any site can register under any xTR-ID.
      if (++seen > MAX_COUNT || this.sites.ownerOf(inner) !== site) return true;
      if (!active.some((entry) => etr && sameXtr(entry, etr))) return true;
    }
    return false;
  }

  /** Answers a request that names a multicast group by its plain address, with the mapping of that group. */
  private answerForGroupAddress(eid: Eid): MappingRecord[] | undefined {
    const group = asGroup(eid);
    if (group === eid || !this.sites.spaceOf(group) || this.store.get("registered", eid)) return undefined;
    const best = this.store.match("registered", group);
    return [{ ...(best ? this.recordOf(best) : emptyRecord(eid, UNREGISTERED_TTL)), eid }];
  }

  private negativeReply(eid: Eid, length: number, ttl: number): Verdict {
    return { by: "map-server", records: [emptyRecord(around(eid, length), ttl)] };
  }
}
