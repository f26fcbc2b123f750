import type { Alarm, Clock, Disk, Log } from "../host/host.ts";

/** `text` as part of a state file's name. */
export function fileNamePart(text: string): string {
  return text.replace(/[^\w.-]+/g, "_");
}

/** A state file that changes often, and is written seldom, to spare a router's flash memory. */
export class LazyFile<T> {
  private readonly alarm: Alarm;
  private writtenAt = Number.NEGATIVE_INFINITY;
  private dirty = false;

  constructor(
    private readonly host: { readonly clock: Clock; readonly log: Log; readonly disk: Disk },
    private readonly name: string,
    private readonly snapshot: () => T,
  ) {
    this.alarm = host.clock.alarm(() => this.flush());
  }

  /** Treats a damaged file as absent, since a node can work without what these files hold. */
  read(isValid: (data: unknown) => data is T): T | undefined {
    try {
      return this.host.disk.read(this.name, isValid);
    } catch (error) {
      const cause = error instanceof Error ? error.message : String(error);
      this.host.log.warn(
        { file: `${this.name}.json`, cause },
        "a state file cannot be used, and will be written anew",
      );
      return undefined;
    }
  }

  /** Writes it once `pause` milliseconds have passed since the last time. */
  save(pause: number): void {
    this.dirty = true;
    this.alarm.by(this.writtenAt + pause);
  }

  flush(): void {
    if (!this.dirty) return;
    this.dirty = false;
    this.writtenAt = this.host.clock.now();
    this.host.disk.write(this.name, this.snapshot);
  }
}
