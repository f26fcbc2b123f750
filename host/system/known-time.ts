import type { Alarm, Clock, Disk } from "../host.ts";
import { formatTime } from "./wall-clock.ts";

const FILE = "time";
const TICK = 1000;
/** If the wall clock moves by more than this against the monotonic clock within a tick, it has been set. */
const STEP = 2000;
/** Seldom, since many routers keep their state in flash memory. */
const SAVE_INTERVAL = 3_600_000;
/** Elapsed time is scaled by this, so that the known time stays in the past even if the clock runs fast. */
const RATE = 0.999;
/** How far the wall clock may be behind the known time before that is reported. Correct clocks differ too. */
const TOLERANCE = 60_000;

function isTime(data: unknown): data is number {
  return typeof data === "number" && !Number.isNaN(new Date(data).getTime());
}

/**
 * The latest time that is known to have passed. It keeps a clock that is set back from making an expired
 * certificate valid again. It is a date that a trusted key has signed, plus the time for which the node has
 * run since learning that date. The wall clock alone never raises it, so a clock that is wrongly set forward
 * does no lasting harm.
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

  /**
   * Advances the known time to `date`, which a trusted key has signed. A date that is still in the future by
   * this machine's clock is ignored, since the signer's clock may be ahead.
   */
  advanceTo(date: number): void {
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
