import type { Alarm, Clock } from "../host/host.ts";
import type { Entry } from "./mapping.ts";
import type { MappingStore } from "./store.ts";

const SLICE = 1000;

/** Goes through every registration, a slice in each turn of the event loop. */
export class Sweep {
  private readonly alarm: Alarm;
  private work: Generator<void> | undefined;

  constructor(
    clock: Clock,
    private readonly store: MappingStore,
  ) {
    this.alarm = clock.alarm(() => {
      if (this.work?.next().done === false) this.alarm.by(0);
    });
  }

  /** Gives `done` the first entry for which `visit` returns true. It replaces any sweep that is under way. */
  find(visit: (entry: Entry) => boolean, done: (found: Entry | undefined) => void): void {
    this.work = this.walk(visit, done);
    this.alarm.by(0);
  }

  cancel(): void {
    this.work = undefined;
  }

  remove(chosen: (entry: Entry) => boolean): void {
    const visit = (entry: Entry): boolean => {
      if (chosen(entry)) this.store.remove("registered", entry.record.eid, entry.owner);
      return false;
    };
    this.find(visit, () => undefined);
  }

  private *walk(visit: (entry: Entry) => boolean, done: (found: Entry | undefined) => void): Generator<void> {
    let count = 0;
    for (const { entries } of this.store.list("registered")) {
      const found = entries.find(visit);
      if (found) return done(found);
      if (++count % SLICE === 0) yield;
    }
    done(undefined);
  }
}
