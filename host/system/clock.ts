import type { Alarm, Clock } from "../host.ts";

/** The longest delay that setTimeout takes. */
const MAX_DELAY = 2 ** 31 - 1;

export class SystemClock implements Clock {
  private readonly armed = new Set<Alarm>();
  private closed = false;

  /** @param onError is given what an alarm throws, which would otherwise end the process */
  constructor(private readonly onError: (error: unknown) => void) {}

  now(): number {
    return performance.now();
  }

  wall(): number {
    return Date.now();
  }

  alarm(ring: () => void): Alarm {
    let due = Number.POSITIVE_INFINITY;
    let timeout: NodeJS.Timeout | undefined;
    let immediate: NodeJS.Immediate | undefined;
    const arm = (): void => {
      const delay = Math.ceil(due - this.now());
      if (delay > 0) timeout = setTimeout(fire, Math.min(delay, MAX_DELAY));
      else immediate = setImmediate(fire);
    };
    const fire = (): void => {
      // Node's timers may run up to a millisecond early on this clock.
      if (this.now() < due) arm();
      else {
        alarm.cancel();
        try {
          ring();
        } catch (error) {
          this.onError(error);
        }
      }
    };
    const alarm: Alarm = {
      by: (time) => {
        if (time >= due || this.closed) return;
        alarm.cancel();
        due = time;
        this.armed.add(alarm);
        arm();
      },
      cancel: () => {
        clearTimeout(timeout);
        clearImmediate(immediate);
        due = Number.POSITIVE_INFINITY;
        this.armed.delete(alarm);
      },
    };
    return alarm;
  }

  /** Cancels every alarm, and prevents any from being set again. */
  close(): void {
    this.closed = true;
    for (const alarm of this.armed) alarm.cancel();
  }
}
