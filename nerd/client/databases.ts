/** The databases that a router holds, merged (RFC 6837 §3). */
import type { NerdMatch } from "../../host/nerd-copies.ts";
import { type Eid, isIpEid } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { Action, type MappingRecord } from "../../wire/record.ts";
import { eachDifference, type Pause } from "../format/changes.ts";
import { readEid } from "../format/record.ts";
import type { Table } from "../format/table.ts";

/** How many decoded records are cached for each database, so that most packets need no decoding. */
const MAX_DECODED = 50_000;

export class Database {
  table: Table | undefined;
  private readonly decoded = new Map<number, NerdMatch>();

  constructor(
    readonly name: string,
    readonly instance: number,
    private readonly onChange: () => void = () => undefined,
  ) {}

  replace(table: Table | undefined): void {
    this.table = table;
    this.decoded.clear();
    this.onChange();
  }

  match(eid: Eid): NerdMatch | undefined {
    const { table, decoded } = this;
    const position = table && eid.iid === this.instance ? table.longest(eid) : -1;
    if (!table || position < 0) return undefined;
    let match = decoded.get(position);
    if (!match) {
      if (decoded.size >= MAX_DECODED) decoded.clear();
      match = { database: this.name, record: table.recordAt(position, eid.iid) };
      decoded.set(position, match);
    }
    return match;
  }
}

/**
 * Whether the mapping system's answer takes precedence over NERD. It does if it has locators, or says to
 * drop. Any other negative reply means only that the mapping system has no mapping, which may be because it
 * has just restarted.
 */
function outranks(live: MappingRecord): boolean {
  return live.locators.length > 0 || live.action >= Action.drop;
}

/** The longest prefix of any database; in a tie, that of the first. */
export function bestMatch(
  databases: readonly Database[],
  eid: Eid,
  live?: MappingRecord,
): NerdMatch | undefined {
  if (!isIpEid(eid) || (live && outranks(live))) return undefined;
  let best: NerdMatch | undefined;
  for (const database of databases) {
    const match = database.match(eid);
    if (match && (!best || match.record.eid.length > best.record.eid.length)) best = match;
  }
  return best;
}

export interface Conflict {
  readonly winner: string;
  readonly loser: string;
  readonly count: number;
  readonly first: string;
}

/** The prefixes that two databases of one instance both list, with different locators. */
export async function findConflicts(databases: readonly Database[], pause: Pause): Promise<Conflict[]> {
  const conflicts: Conflict[] = [];
  for (const [index, winner] of databases.entries()) {
    for (const loser of databases.slice(index + 1)) {
      if (!winner.table || !loser.table || winner.instance !== loser.instance) continue;
      let [count, first] = [0, ""];
      await eachDifference(winner.table, loser.table, pause, (a, b) => {
        if (a && b && count++ === 0) first = formatEid(readEid(a.bytes, a.at, winner.instance));
      });
      if (count > 0) conflicts.push({ winner: winner.name, loser: loser.name, count, first });
    }
  }
  return conflicts;
}
