import { MAX_COUNT, type MappingRecord, recordSize } from "../../wire/record.ts";

/** A Map-Register is refused whole, so after this many misses it is halved, to find the record that is refused. */
const HALVE_AFTER = 4;
/** The same where later Map-Registers were answered meanwhile, which shows that the server is there. */
const REFUSED_AFTER = 2;

/** One version of one EID's record. A TTL of 0 withdraws it. */
export interface Item {
  readonly key: string;
  readonly record: MappingRecord;
  readonly once: boolean;
  readonly since: number;
  /** When the last acknowledged Map-Register with it was sent. */
  confirmed: number | undefined;
  /** The most records that a Map-Register with it may hold. */
  company: number;
  /** Map-Registers with it that have gone unanswered since then, and those of them that a later one overtook. */
  misses: number;
  overtaken: number;
}

export function makeItem(key: string, record: MappingRecord, once: boolean, since: number): Item {
  return { key, record, once, since, confirmed: undefined, company: MAX_COUNT, misses: 0, overtaken: 0 };
}

export function clearMisses(item: Item): void {
  item.company = MAX_COUNT;
  item.misses = item.overtaken = 0;
}

/** A Map-Register with `count` records, this among them, has gone unanswered. */
export function noteMiss(item: Item, count: number, overtaken: boolean): void {
  if (overtaken) item.overtaken++;
  if (++item.misses >= HALVE_AFTER || item.overtaken >= REFUSED_AFTER) item.company = Math.ceil(count / 2);
}

/** Each stage is paced by itself, so that EIDs which get no answer take no other's turn. */
export const STAGES = ["first", "repeated", "refused"] as const;
export type Stage = (typeof STAGES)[number];

function stageOf({ company, misses, overtaken }: Item): Stage {
  if (misses === 0) return "first";
  return company === 1 && overtaken >= REFUSED_AFTER ? "refused" : "repeated";
}

/** The records that are due to be sent to one Map-Server. */
export class RegisterQueue {
  private readonly due: Record<Stage, Set<Item>> = {
    first: new Set(),
    repeated: new Set(),
    refused: new Set(),
  };

  add(item: Item): void {
    const stage = stageOf(item);
    for (const other of STAGES) if (other !== stage) this.due[other].delete(item);
    this.due[stage].add(item);
  }

  delete(item: Item): void {
    for (const stage of STAGES) this.due[stage].delete(item);
  }

  has(item: Item): boolean {
    return STAGES.some((stage) => this.due[stage].has(item));
  }

  sizeOf(stage: Stage): number {
    return this.due[stage].size;
  }

  /** Takes as many records as fit in `room` bytes, and at least one. Those that are not `wanted` are dropped. */
  take(stage: Stage, room: number, wanted: (item: Item) => boolean): Item[] {
    const batch: Item[] = [];
    let [left, most] = [room, MAX_COUNT];
    for (const item of this.due[stage]) {
      if (wanted(item)) {
        left -= recordSize(item.record);
        most = Math.min(most, item.company);
        // A withdrawal may be of what the server no longer has a site for, and must not take a live EID down with it.
        const mixed = batch[0] && (batch[0].record.ttl === 0) !== (item.record.ttl === 0);
        if (batch.length >= most || mixed || (left < 0 && batch.length > 0)) break;
        batch.push(item);
      }
      this.due[stage].delete(item);
    }
    return batch;
  }
}
