import type { Timing } from "../../host/context.ts";
import type { Alarm, Clock } from "../../host/host.ts";
import { type Eid, eidKey } from "../../wire/eid.ts";
import type { Itr, Outcome } from "./itr.ts";

/** Just over the ITR's limit of one request a second. */
const FIRST_WAIT = 1050;

/**
 * EIDs that are looked up periodically (RFC 9962 §4.2), which also keeps up their subscriptions.
 * The waits start short, since routers that start together have not all registered yet.
 */
export class Watchlist {
  private readonly alarms = new Map<string, Alarm>();
  private started = false;

  constructor(
    private readonly clock: Clock,
    private readonly itr: Pick<Itr, "resolve">,
    private readonly timing: Timing,
  ) {}

  add(eid: Eid, onOutcome: (outcome: Outcome) => void = () => undefined): void {
    this.remove(eid);
    let wait = FIRST_WAIT;
    const alarm = this.clock.alarm(() => {
      alarm.by(this.clock.now() + wait);
      wait = Math.max(Math.min(wait * 2, this.timing.interval), FIRST_WAIT);
      this.itr.resolve(eid, onOutcome);
    });
    this.alarms.set(eidKey(eid), alarm);
    if (this.started) alarm.by(0);
  }

  /** Starts the lookups. It is called once the node knows its Map-Resolvers. */
  start(): void {
    if (!this.started) for (const alarm of this.alarms.values()) alarm.by(0);
    this.started = true;
  }

  remove(eid: Eid): void {
    this.alarms.get(eidKey(eid))?.cancel();
    this.alarms.delete(eidKey(eid));
  }

  /** Looks the EID up again soon, if it is on the list. */
  hurry(eid: Eid): void {
    this.alarms.get(eidKey(eid))?.by(this.clock.now() + FIRST_WAIT);
  }

  hurryAll(): void {
    if (this.started) for (const alarm of this.alarms.values()) alarm.by(this.clock.now() + FIRST_WAIT);
  }

  stop(): void {
    for (const alarm of this.alarms.values()) alarm.cancel();
    this.alarms.clear();
  }
}
