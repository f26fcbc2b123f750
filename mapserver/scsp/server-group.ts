import type { Reader } from "../../wire/bytes.ts";
import { Alignment, type AlignmentOwner } from "./alignment.ts";
import { Reassembly } from "./fragments.ts";
import { HOP_COUNT, type Link, type Outcome } from "./link.ts";
import { type Content, type CsaRecord, isAsNew, type Summary, TypeCode } from "./packet.ts";
import { RequestList } from "./request-list.ts";
import { type Advertisement, RetransmitQueue, sendRecords } from "./retransmit-queue.ts";

/** RFC 2334 Figure 2, in order of progress. */
export const CA_STATES = ["down", "negotiation", "summarize", "update", "aligned"] as const;
export type CaState = (typeof CA_STATES)[number];

export interface GroupOwner extends Pick<AlignmentOwner, "summarize"> {
  take(summary: Summary, body: Reader): Outcome;
  /** To every other neighbour. */
  flood(summary: Summary, hops: number, full: boolean): void;
  onAligned(): void;
}

/**
 * Runs one server group with one neighbour, for as long as their session lasts: the Cache Alignment state
 * machine, and the Cache State Update protocol.
 */
export class ServerGroup {
  readonly requests: RequestList;
  readonly queue: RetransmitQueue;
  /** How many summaries the neighbour has sent. */
  compared = 0;
  private readonly alignment: Alignment;
  private readonly reassembly = new Reassembly();
  private aligned = false;
  private lastCa = 0;

  constructor(
    private readonly link: Link,
    private readonly owner: GroupOwner,
    master: boolean,
    caSequence: number,
  ) {
    this.queue = new RetransmitQueue(link);
    this.requests = new RequestList(link, () => {
      if (this.aligned) return;
      this.aligned = true;
      owner.onAligned();
    });
    const hooks: AlignmentOwner = {
      summarize: () => owner.summarize(),
      onSummaries: (records) => {
        this.compared += records.length;
        for (const summary of records) {
          this.queue.acknowledge(summary);
          this.requests.add(summary);
        }
      },
      onSummarized: () => {
        this.queue.start();
        this.requests.start();
      },
    };
    this.alignment = new Alignment(link, hooks, master, caSequence);
    this.alignment.negotiate();
  }

  get state(): CaState {
    const { state } = this.alignment;
    return state !== "summarized" ? state : this.aligned ? "aligned" : "update";
  }

  /** `counter` orders the neighbour's packets. */
  receive(message: Content, counter: number): void {
    if (message.type === TypeCode.ca) this.onCa(message, counter);
    else if (this.alignment.state !== "summarized") return;
    else if (message.type === TypeCode.csuRequest) this.onRequest(message.records);
    else if (message.type === TypeCode.csus) this.onSolicit(message.records);
    else
      for (const summary of message.records) if (this.queue.acknowledge(summary)) this.requests.add(summary);
  }

  /** Queues an entry, unless the neighbour's own summary has shown that it has it. */
  offer(summary: Summary, advertisement: Advertisement): void {
    const theirs = this.requests.get(summary.key);
    this.requests.satisfy(summary);
    if (!theirs || !isAsNew(theirs, summary) || advertisement.full) this.queue.add(advertisement);
  }

  stop(): void {
    this.alignment.stop();
    this.pause();
  }

  private pause(): void {
    this.aligned = false;
    this.queue.stop();
    this.requests.stop();
  }

  private onCa(message: Content, counter: number): void {
    // A CA message that arrives after a later one is treated as lost. Processing it would restart the
    // negotiation.
    if (counter < this.lastCa) return;
    this.lastCa = counter;
    this.alignment.receive(message);
    if (this.alignment.state !== "summarized") this.pause();
  }

  private onSolicit(records: readonly CsaRecord[]): void {
    const nulls: CsaRecord[] = [];
    for (const { key, originator, sequence } of records) {
      const held = this.link.cache.find(key);
      const answers = held !== undefined && isAsNew(held, { key, originator, sequence });
      if (held) this.queue.add({ key, hops: answers ? 1 : HOP_COUNT, full: true });
      if (!answers) nulls.push({ key, originator, sequence, isNull: true });
    }
    // Null records are not retransmitted. If they are lost, the neighbour repeats its CSUS.
    sendRecords(this.link, TypeCode.csuRequest, nulls);
  }

  private onRequest(records: readonly CsaRecord[]): void {
    const replies: CsaRecord[] = [];
    for (const record of records) {
      const { key, originator, sequence, isNull } = record;
      const summary = { key, originator, sequence };
      const body = isNull ? undefined : this.reassembly.add(record);
      if (body) replies.push(this.onRecord(summary, record.hops ?? 1, body));
      if (!isNull) continue;
      this.requests.satisfy(summary);
      replies.push({ ...summary, isNull });
    }
    sendRecords(this.link, TypeCode.csuReply, replies);
  }

  /** Returns the summary with which to acknowledge the record. */
  private onRecord(summary: Summary, hops: number, body: Reader): Summary {
    const { key } = summary;
    const solicited = hops === 1 && this.requests.get(key) !== undefined;
    this.queue.acknowledge(summary);
    const outcome = this.owner.take(summary, body);
    if (outcome === "lacks") this.requests.add(summary);
    else this.requests.satisfy(summary);
    if (outcome === "changed" || outcome === "refreshed") {
      // The other neighbours lack a fetched entry too after a partition, but not after a restart. So only its
      // digest is flooded, and those that lack the record ask for it.
      if (solicited) this.owner.flood(summary, HOP_COUNT, false);
      else if (hops > 1) this.owner.flood(summary, hops - 1, outcome === "changed");
    }
    const held = outcome === "stale" ? this.link.cache.find(key) : undefined;
    if (held && isAsNew(held, summary)) return held;
    if (held) this.queue.add({ key, hops: HOP_COUNT, full: true });
    return summary;
  }
}
