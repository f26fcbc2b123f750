import type { Alarm } from "../../host/host.ts";
import { split } from "./fragments.ts";
import { type Link, RETRANSMIT } from "./link.ts";
import { type CsaRecord, isAsNew, type Summary, sizeOf, TypeCode } from "./packet.ts";

/** Packets' worth of records that may await acknowledgement. */
const WINDOW = 4;
const MAX_SENDS = 20;

/**
 * An entry to send. Its content is read from the cache at the time of sending, so the newest version always
 * goes.
 */
export interface Advertisement {
  readonly key: string;
  readonly hops: number;
  readonly full: boolean;
}

interface SentRecord {
  readonly advertisement: Advertisement;
  readonly summary: Summary;
  readonly size: number;
  readonly sent: number;
  readonly sends: number;
}

/** Sends records in as few packets as they fit. */
export function sendRecords(link: Link, type: number, records: readonly CsaRecord[]): void {
  let batch: CsaRecord[] = [];
  let left = link.room;
  for (const record of records) {
    if (sizeOf(record) > left && batch.length > 0) {
      link.send({ type, records: batch });
      [batch, left] = [[], link.room];
    }
    batch.push(record);
    left -= sizeOf(record);
  }
  if (batch.length > 0) link.send({ type, records: batch });
}

/** The CSA records that a neighbour has yet to acknowledge (RFC 2334 §2.3). */
export class RetransmitQueue {
  private readonly waiting = new Map<string, Advertisement>();
  /** The iterator over `waiting` is kept, since a new one would step over every deleted entry again. */
  private cursor: Iterator<Advertisement> | undefined;
  /** Oldest first. */
  private readonly unacknowledged = new Map<string, SentRecord>();
  private bytes = 0;
  private readonly alarm: Alarm;
  private open = false;

  constructor(private readonly link: Link) {
    this.alarm = link.clock.alarm(() => this.run());
  }

  get size(): number {
    return this.waiting.size + this.unacknowledged.size;
  }

  add({ key, hops, full }: Advertisement): void {
    const former = this.waiting.get(key) ?? this.removeSent(key)?.advertisement;
    this.waiting.set(key, {
      key,
      hops: Math.max(hops, former?.hops ?? 0),
      full: full || former?.full === true,
    });
    if (this.open) this.alarm.by(0);
  }

  /**
   * Notes that the neighbour has the version `summary`. Returns whether that is later than the one queued for
   * it.
   */
  acknowledge(summary: Summary): boolean {
    const { key } = summary;
    const queued = this.waiting.has(key) ? this.link.cache.find(key) : this.unacknowledged.get(key)?.summary;
    if (!queued || !isAsNew(summary, queued)) return false;
    if (!this.waiting.delete(key)) this.removeSent(key);
    if (this.open && this.waiting.size > 0) this.alarm.by(0);
    return summary.sequence > queued.sequence;
  }

  start(): void {
    this.open = true;
    this.alarm.by(0);
  }

  stop(): void {
    this.open = false;
    this.alarm.cancel();
  }

  private removeSent(key: string): SentRecord | undefined {
    const sentRecord = this.unacknowledged.get(key);
    this.unacknowledged.delete(key);
    this.bytes -= sentRecord?.size ?? 0;
    return sentRecord;
  }

  private run(): void {
    const { link, waiting } = this;
    const now = link.clock.now();
    const records: CsaRecord[] = [];
    const transmit = (advertisement: Advertisement, sends: number): void => {
      const { key, hops, full } = advertisement;
      const entry = link.cache.read(key, full);
      if (!entry) return;
      const fragments = split(entry.summary, hops, entry.body, link.room);
      const size = fragments.reduce((total, fragment) => total + sizeOf(fragment), 0);
      this.unacknowledged.set(key, { advertisement, summary: entry.summary, size, sent: now, sends });
      this.bytes += size;
      records.push(...fragments);
    };
    for (const { advertisement, sent, sends } of this.unacknowledged.values()) {
      if (now < sent + RETRANSMIT) break;
      if (sends >= MAX_SENDS) {
        link.abnormal("it does not acknowledge records");
        return;
      }
      this.removeSent(advertisement.key);
      transmit(advertisement, sends + 1);
    }
    while (waiting.size > 0 && this.bytes < WINDOW * link.room) {
      this.cursor ??= waiting.values();
      const { done, value } = this.cursor.next();
      if (done) this.cursor = undefined;
      else if (waiting.delete(value.key)) transmit(value, 1);
    }
    sendRecords(link, TypeCode.csuRequest, records);
    const [oldest] = this.unacknowledged.values();
    if (oldest) this.alarm.by(oldest.sent + RETRANSMIT);
  }
}
