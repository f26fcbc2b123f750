import type { Alarm } from "../../host/host.ts";
import { type Link, RETRANSMIT } from "./link.ts";
import { CaFlag, type Content, type Summary, TypeCode } from "./packet.ts";

const NEGOTIATING = CaFlag.master | CaFlag.initialization | CaFlag.more;

export interface AlignmentOwner {
  /**
   * Starts a new pass over the cache. Each call of the returned function gives the next summaries to send.
   */
  summarize(): () => { readonly records: readonly Summary[]; readonly more: boolean };
  /** RFC 2334 §2.2.2.1. */
  onSummaries(records: readonly Summary[]): void;
  /** The state is now `summarized`. */
  onSummarized(): void;
}

/**
 * Cache Alignment (CA) up to the Update Cache state: the negotiation of master and slave, and the exchange of
 * summaries (RFC 2334 §2.2.1, §2.2.2).
 */
export class Alignment {
  state: "negotiation" | "summarize" | "summarized" = "negotiation";
  private last = { flags: NEGOTIATING, records: [] as readonly Summary[] };
  private next: ReturnType<AlignmentOwner["summarize"]> | undefined;
  private readonly alarm: Alarm;

  /** @param master whether this end's ID is the larger */
  constructor(
    private readonly link: Link,
    private readonly owner: AlignmentOwner,
    private readonly master: boolean,
    private sequence: number,
  ) {
    this.alarm = link.clock.alarm(() => this.transmit());
  }

  negotiate(): void {
    this.state = "negotiation";
    this.sequence = (this.sequence + 1) >>> 0;
    this.last = { flags: NEGOTIATING, records: [] };
    this.transmit();
  }

  receive(message: Content): void {
    const { flags = 0, caSequence = 0, records } = message;
    const offers = (flags & NEGOTIATING) === NEGOTIATING && records.length === 0;
    const proper = (flags & (CaFlag.master | CaFlag.initialization)) === (this.master ? 0 : CaFlag.master);
    const current = caSequence === this.sequence;
    if (this.state === "negotiation") {
      if (this.master ? proper && current : offers) this.begin(message);
    } else if (this.master) {
      if (!proper) this.negotiate();
      else if (current && this.state === "summarize") this.step(message);
    } else if (current && flags & CaFlag.master) this.transmit();
    else if (offers) this.begin(message);
    else if (proper && caSequence === (this.sequence + 1) >>> 0 && this.state === "summarize")
      this.step(message);
    else this.negotiate();
  }

  stop(): void {
    this.alarm.cancel();
  }

  private begin(message: Content): void {
    this.state = "summarize";
    this.next = this.owner.summarize();
    this.step(message);
  }

  private step({ flags = 0, caSequence = 0, records }: Content): void {
    this.alarm.cancel();
    this.owner.onSummaries(records);
    // The master is done when its last message is answered, and the slave when it sends that answer.
    const done = (): boolean => !((flags | this.last.flags) & CaFlag.more);
    if (!this.master || !done()) {
      const { records: own = [], more = false } = this.next?.() ?? {};
      this.sequence = this.master ? (caSequence + 1) >>> 0 : caSequence;
      this.last = { flags: (this.master ? CaFlag.master : 0) | (more ? CaFlag.more : 0), records: own };
      this.transmit();
      if (this.master || !done()) return;
    }
    this.state = "summarized";
    this.next = undefined;
    this.owner.onSummarized();
  }

  /** Past negotiation, the slave sends again only when the master does. */
  private transmit(): void {
    this.alarm.cancel();
    if (this.last.flags & CaFlag.master) this.alarm.by(this.link.clock.now() + RETRANSMIT);
    this.link.send({ type: TypeCode.ca, caSequence: this.sequence, ...this.last });
  }
}
