import type { Alarm, Clock, Random } from "../../host/host.ts";
import type { Profile } from "./profile.ts";

/** RFC 6206 §4.2. */
export class Trickle {
  private interval: number;
  private end = 0;
  private counter = 0;
  /** Whether this interval's time t is still to come. */
  private waiting = false;
  private readonly alarm: Alarm;

  constructor(
    private readonly host: { readonly clock: Clock; readonly random: Random },
    private readonly parameters: Profile["trickle"],
    transmit: () => void,
  ) {
    const { iMin, doublings, k } = parameters;
    this.interval = iMin;
    this.alarm = host.clock.alarm(() => {
      if (this.waiting) {
        this.waiting = false;
        this.alarm.by(this.end);
        if (this.counter < k) transmit();
      } else {
        this.interval = Math.min(this.interval * 2, iMin * 2 ** doublings);
        this.beginInterval();
      }
    });
    this.beginInterval();
  }

  consistent(): void {
    this.counter++;
  }

  inconsistent(): void {
    if (this.interval === this.parameters.iMin) return;
    this.interval = this.parameters.iMin;
    this.beginInterval();
  }

  /** Step 2 of RFC 6206 §4.2: resets the counter, and picks the time t in the second half of the interval. */
  beginInterval(): void {
    const now = this.host.clock.now();
    this.counter = 0;
    this.end = now + this.interval;
    this.waiting = true;
    this.alarm.cancel();
    this.alarm.by(now + (this.interval / 2) * (1 + this.host.random.u32() / 2 ** 32));
  }

  stop(): void {
    this.alarm.cancel();
  }
}
