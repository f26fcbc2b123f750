import type { Alarm, Clock, Disk } from "../host.ts";
import { formatTime } from "./wall-clock.ts";

const FILE = "time";
const TICK = 1000;
/** A larger change of the wall clock against the monotonic one, within a tick, is a step. */
const STEP = 2000;
/** Seldom, since many routers keep their state in flash memory. */
const SAVE_INTERVAL = 3_600_000;
/** Running time counts for a little less, so that a fast oscillator cannot get ahead of the real time. */
const RATE = 0.999;
/** Clocks that are set may still differ by this much. */
const TOLERANCE = 60_000;

function isTime(data: unknown): data is number {
  return typeof data === "number" && !Number.isNaN(new Date(data).getTime());
}

/**
 * A time that has surely passed, so that a clock set back cannot make an expired certificate valid again.
 * It is a date that a trusted key has signed, plus the time for which the node has run since. The clock
 * alone never raises it, so a step forward leaves nothing behind once it is corrected.
 */
export class KnownTime {
  /** The known time, and the monotonic clock's reading at that moment. */
  private base: { readonly time: number; readonly at: number } | undefined;
  private savedAt = 0;
  private offset = 0;
  private readonly listeners: (() => void)[] = [];
  private readonly alarm: Alarm;

  constructor(
    private readonly clock: Clock,
    private readonly disk: Disk,
  ) {
    this.alarm = clock.alarm(() => this.tick());
  }

  /** Throws where the saved time is damaged. */
  start(): void {
    const time = this.disk.read(FILE, isTime);
    const now = this.clock.now();
    if (time !== undefined) this.base = { time, at: now };
    this.savedAt = now;
    this.offset = this.clock.wall() - now;
    this.alarm.by(now + TICK);
  }

  stop(): void {
    this.alarm.cancel();
    this.save();
  }

  /** Milliseconds since 1970, or 0 where nothing is known. */
  get latest(): number {
    const { base } = this;
    return base ? Math.floor(base.time + (this.clock.now() - base.at) * RATE) : 0;
  }

  /** Undefined unless the clock is known to be behind. */
  get problem(): string | undefined {
    const [wall, { latest }] = [this.clock.wall(), this];
    if (wall >= latest - TOLERANCE) return undefined;
    return (
      `this machine's clock reads ${formatTime(wall)}, and ${formatTime(latest)} is known to have passed; ` +
      `set the clock, or if it is right, stop the node and remove ${FILE}.json from its state directory`
    );
  }

  /** Takes a date that a trusted key has signed as past. The signer's clock may be ahead, so this one must agree. */
  witness(date: number): void {
    if (!(date > this.latest && date <= this.clock.wall())) return;
    this.base = { time: date, at: this.clock.now() };
    this.save();
  }

  /** Calls `listener` within a second of the clock's being set, in either direction. */
  onStep(listener: () => void): void {
    this.listeners.push(listener);
  }

  private tick(): void {
    const now = this.clock.now();
    const before = this.offset;
    this.offset = this.clock.wall() - now;
    this.alarm.by(now + TICK);
    if (now - this.savedAt >= SAVE_INTERVAL) this.save();
    if (Math.abs(this.offset - before) > STEP) for (const listener of this.listeners) listener();
  }

  private save(): void {
    this.savedAt = this.clock.now();
    if (this.base) this.disk.write(FILE, () => this.latest);
  }
}
