import type { Alarm } from "../../host/host.ts";
import { split } from "./fragments.ts";
import { type Link, RETRANSMIT } from "./link.ts";
import { type CsaRecord, isAsNew, type Summary, sizeOf, TypeCode } from "./packet.ts";

/** Packets' worth of records that may await acknowledgement. */
const WINDOW = 4;
const MAX_SENDS = 20;

/** An entry to send. Its content is read when it goes, so only the newest version is ever queued. */
export interface Advertisement {
  readonly key: string;
  readonly hops: number;
  readonly full: boolean;
}

interface Flight {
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
  /** Kept, since a new iterator would step over every deleted entry again. */
  private cursor: Iterator<Advertisement> | undefined;
  /** Oldest first. */
  private readonly flights = new Map<string, Flight>();
  private bytes = 0;
  private readonly alarm: Alarm;
  private open = false;

  constructor(private readonly link: Link) {
    this.alarm = link.clock.alarm(() => this.run());
  }

  get size(): number {
    return this.waiting.size + this.flights.size;
  }

  add({ key, hops, full }: Advertisement): void {
    const former = this.waiting.get(key) ?? this.land(key)?.advertisement;
    this.waiting.set(key, {
      key,
      hops: Math.max(hops, former?.hops ?? 0),
      full: full || former?.full === true,
    });
    if (this.open) this.alarm.by(0);
  }

  /** The neighbour has `summary`. Returns whether that is later than what was sent to it. */
  acknowledge(summary: Summary): boolean {
    const { key } = summary;
    const queued = this.waiting.has(key) ? this.link.cache.find(key) : this.flights.get(key)?.summary;
    if (!queued || !isAsNew(summary, queued)) return false;
    if (!this.waiting.delete(key)) this.land(key);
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

  private land(key: string): Flight | undefined {
    const flight = this.flights.get(key);
    this.flights.delete(key);
    this.bytes -= flight?.size ?? 0;
    return flight;
  }

  private run(): void {
    const { link, waiting } = this;
    const now = link.clock.now();
    const records: CsaRecord[] = [];
    const launch = (advertisement: Advertisement, sends: number): void => {
      const { key, hops, full } = advertisement;
      const entry = link.cache.read(key, full);
      if (!entry) return;
      const fragments = split(entry.summary, hops, entry.body, link.room);
      const size = fragments.reduce((total, fragment) => total + sizeOf(fragment), 0);
      this.flights.set(key, { advertisement, summary: entry.summary, size, sent: now, sends });
      this.bytes += size;
      records.push(...fragments);
    };
    for (const { advertisement, sent, sends } of this.flights.values()) {
      if (now < sent + RETRANSMIT) break;
      if (sends >= MAX_SENDS) {
        link.abnormal("it does not acknowledge records");
        return;
      }
      this.land(advertisement.key);
      launch(advertisement, sends + 1);
    }
    while (waiting.size > 0 && this.bytes < WINDOW * link.room) {
      this.cursor ??= waiting.values();
      const { done, value } = this.cursor.next();
      if (done) this.cursor = undefined;
      else if (waiting.delete(value.key)) launch(value, 1);
    }
    sendRecords(link, TypeCode.csuRequest, records);
    const [oldest] = this.flights.values();
    if (oldest) this.alarm.by(oldest.sent + RETRANSMIT);
  }
}
