/**
 * Finds a path's MTU with padded probes, for paths that do not report it by ICMP (RFC 8899). While large packets
 * use the path, their size is checked now and then. If that fails, the size that works is searched for. Every step
 * also probes the smallest size. If that is lost too, the fault is not the MTU, and nothing is changed.
 */

import type { Alarm, Clock, Log } from "../../host/host.ts";
import type { Path } from "../../peer/path.ts";
import type { Eid } from "../../wire/eid.ts";
import { formatIp, type Ip } from "../../wire/ip.ts";
import type { Probes } from "./probes.ts";

const CHECK_INTERVAL = 10_000;
const RETRY = 1000;
/** RFC 8899 §5.1: MAX_PROBES, and PMTU_RAISE_TIMER. */
const CHECK_TRIES = 3;
const RAISE_INTERVAL = 600_000;
/** Two steps of this many sizes find an MTU below 1,600 bytes to within `GRAIN`. */
const SIZES_PER_STEP = 16;
const SEARCH_TRIES = 2;
const GRAIN = 4;

/** The size that every path must carry. */
export function leastMtu(address: Ip): number {
  return address.length === 4 ? 576 : 1280;
}

export interface SearchParts {
  readonly clock: Clock;
  readonly log: Log;
  readonly probes: Probes;
  readonly eid: () => Eid;
  readonly timeout: () => number;
}

export class MtuSearch {
  private raiseAt = 0;
  /** Ends the step that is under way. */
  private abandon: (() => void) | undefined;

  constructor(
    private readonly path: Path,
    private readonly parts: SearchParts,
  ) {}

  /** `ceiling` is the largest packet that the kernel would send and that the tunnel needs. */
  check(ceiling: number): void {
    const {
      path,
      parts: { clock },
    } = this;
    const size = clock.now() >= this.raiseAt ? ceiling : Math.min(ceiling, path.probedMtu);
    path.checkMtuAt = Number.POSITIVE_INFINITY;
    this.step([size], CHECK_TRIES, (largest) => {
      if (largest < size) this.search(largest, size);
      else
        this.finish(size < ceiling || path.probedMtu > ceiling ? path.probedMtu : Number.POSITIVE_INFINITY);
    });
  }

  stop(): void {
    this.abandon?.();
    this.path.checkMtuAt = 0;
  }

  /** `low` gets through, and `high` does not. */
  private search(low: number, high: number): void {
    if (high - low <= GRAIN) {
      this.raiseAt = this.parts.clock.now() + RAISE_INTERVAL;
      this.finish(low);
      return;
    }
    const spacing = Math.ceil((high - low) / SIZES_PER_STEP / GRAIN) * GRAIN;
    const sizes = Array.from(
      { length: Math.ceil((high - low) / spacing) - 1 },
      (_, index) => low + (index + 1) * spacing,
    );
    this.step(sizes, SEARCH_TRIES, (largest) => {
      const found = Math.max(largest, low);
      this.search(found, Math.min(found + spacing, high));
    });
  }

  private finish(mtu: number): void {
    const {
      path,
      parts: { clock, log },
    } = this;
    const fields = { locator: formatIp(path.to), from: formatIp(path.from) };
    if (mtu !== path.probedMtu && Number.isFinite(mtu))
      log.warn({ ...fields, mtu }, "a path loses larger packets without reporting it");
    path.probedMtu = mtu;
    path.checkMtuAt = clock.now() + CHECK_INTERVAL;
  }

  /** Probes `sizes`, which rise, and gives `done` the largest that gets through, or the smallest size of all. */
  private step(sizes: readonly number[], tries: number, done: (largest: number) => void): void {
    const {
      path,
      parts: { clock, probes, eid, timeout },
    } = this;
    const least = leastMtu(path.to);
    let largest = 0;
    let sent = 0;
    const all = [least, ...sizes].map((size) => {
      const answered = (): void => {
        largest = Math.max(largest, size);
        if (size === sizes.at(-1)) alarm.by(0);
      };
      return { size, probe: probes.open(path, eid, answered) };
    });
    const close = (): void => {
      alarm.cancel();
      for (const { probe } of all) probe.close();
    };
    const alarm: Alarm = clock.alarm(() => {
      if (largest === sizes.at(-1) || sent++ === tries) {
        close();
        if (largest > 0) done(largest);
        else path.checkMtuAt = clock.now() + RETRY;
        return;
      }
      // The smallest size is needed only once something has been lost.
      for (const { size, probe } of all)
        if (size > largest && (size > least || sent > 1)) probe.sendAsData({ size });
      alarm.by(clock.now() + timeout());
    });
    this.abandon = close;
    alarm.by(0);
  }
}
