import { MAX_COUNT, type MappingRecord, recordSize } from "../../wire/record.ts";

/**
 * A Map-Server accepts or refuses a Map-Register as a whole. So after this many unanswered tries, its records
 * are sent in messages of half the size, and so on, to isolate the record that is refused.
 */
const HALVE_AFTER = 4;
/**
 * The halving starts after only this many tries if the Map-Server has meanwhile answered later Map-Registers,
 * since that shows that it is up.
 */
const REFUSED_AFTER = 2;

/** One version of one EID's record. A TTL of 0 withdraws it. */
export interface Item {
  readonly key: string;
  readonly record: MappingRecord;
  /** For a withdrawal: it is sent once and not retransmitted. */
  readonly once: boolean;
  readonly since: number;
  /** When the last acknowledged Map-Register that held this record was sent. */
  confirmed: number | undefined;
  /** The most records that a Map-Register may hold if this record is one of them. */
  maxRecordsPerRegister: number;
  /** How many Map-Registers with this record have gone unanswered since it was last acknowledged. */
  misses: number;
  /** How many of those went unanswered although the Map-Server answered a later one. */
  overtaken: number;
}

export function makeItem(key: string, record: MappingRecord, once: boolean, since: number): Item {
  return {
    key,
    record,
    once,
    since,
    confirmed: undefined,
    maxRecordsPerRegister: MAX_COUNT,
    misses: 0,
    overtaken: 0,
  };
}

export function clearMisses(item: Item): void {
  item.maxRecordsPerRegister = MAX_COUNT;
  item.misses = item.overtaken = 0;
}

/** Notes that a Map-Register with `count` records, `item` among them, has gone unanswered. */
export function noteMiss(item: Item, count: number, overtaken: boolean): void {
  if (overtaken) item.overtaken++;
  if (++item.misses >= HALVE_AFTER || item.overtaken >= REFUSED_AFTER)
    item.maxRecordsPerRegister = Math.ceil(count / 2);
}

/**
 * A record is on its first try, is being retransmitted, or appears to be refused by the Map-Server. Each
 * stage has its own queue and its own limit of unacknowledged messages, so that EIDs which get no answer do
 * not delay the others.
 */
export const STAGES = ["first", "repeated", "refused"] as const;
export type Stage = (typeof STAGES)[number];

function stageOf({ maxRecordsPerRegister, misses, overtaken }: Item): Stage {
  if (misses === 0) return "first";
  return maxRecordsPerRegister === 1 && overtaken >= REFUSED_AFTER ? "refused" : "repeated";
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

  /**
   * Takes as many records as fit in `room` bytes, and at least one. Those that are not `wanted` are dropped.
   */
  take(stage: Stage, room: number, wanted: (item: Item) => boolean): Item[] {
    const batch: Item[] = [];
    let [left, most] = [room, MAX_COUNT];
    for (const item of this.due[stage]) {
      if (wanted(item)) {
        left -= recordSize(item.record);
        most = Math.min(most, item.maxRecordsPerRegister);
        // The Map-Server may no longer have a site for a withdrawn EID, and would then refuse the whole
        // message. So withdrawals and registrations never share a Map-Register.
        const mixed = batch[0] && (batch[0].record.ttl === 0) !== (item.record.ttl === 0);
        if (batch.length >= most || mixed || (left < 0 && batch.length > 0)) break;
        batch.push(item);
      }
      this.due[stage].delete(item);
    }
    return batch;
  }
}
