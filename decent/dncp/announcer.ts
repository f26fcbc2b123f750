import type { Alarm, Clock, Random } from "../../host/host.ts";
import type { Profile } from "./profile.ts";
import { Trickle } from "./trickle.ts";

export interface ClockAndRandom {
  readonly clock: Clock;
  readonly random: Random;
}

/** Changes that come within this time are announced together on a reliable transport. */
const SETTLE = 20;

/**
 * Decides when the Network State TLV is sent to one peer or one link: after a change or by Trickle (RFC 7787
 * §4.3), and as a keep-alive (§6.1).
 */
export class Announcer {
  private readonly trickle: Trickle | undefined;
  private readonly alarm: Alarm;

  /** @param keepAlive the interval, or 0 for none */
  constructor(
    private readonly timing: ClockAndRandom,
    private readonly profile: Profile,
    private readonly options: { readonly reliable: boolean; readonly keepAlive: number },
    transmit: () => void,
  ) {
    const send = (): void => {
      this.sent();
      transmit();
    };
    this.trickle = options.reliable ? undefined : new Trickle(timing, profile.trickle, send);
    this.alarm = timing.clock.alarm(() => {
      this.trickle?.beginInterval();
      send();
    });
    this.sent();
  }

  hashChanged(): void {
    if (this.trickle) this.trickle.inconsistent();
    else this.alarm.by(this.timing.clock.now() + SETTLE);
  }

  heardSame(): void {
    this.trickle?.consistent();
  }

  stop(): void {
    this.trickle?.stop();
    this.alarm.cancel();
  }

  private sent(): void {
    const { clock, random } = this.timing;
    this.alarm.cancel();
    if (this.options.keepAlive > 0)
      this.alarm.by(clock.now() + this.options.keepAlive + (random.u32() % (this.profile.trickle.iMin / 2)));
  }
}
