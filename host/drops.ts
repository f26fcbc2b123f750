import { WireError } from "../wire/bytes.ts";
import { type Endpoint, formatEndpoint } from "../wire/ip.ts";
import type { DropReason } from "./drop-reasons.ts";
import { errorMessage } from "./errors.ts";
import type { Clock, Log } from "./host.ts";

const LOG_INTERVAL = 10_000;
const MAX_RECENT = 30;

export interface DropView {
  readonly reason: DropReason;
  readonly count: number;
  /** The peer and the cause of the last one that was logged. */
  readonly peer: string | undefined;
  readonly detail: string;
}

/** One drop that was logged. */
export interface LoggedDrop extends Omit<DropView, "count"> {
  /** On the monotonic clock. */
  readonly time: number;
}

interface Tally {
  count: number;
  loggedAt: number;
  peer: string | undefined;
  detail: string;
}

/** Counts every dropped packet by reason, and logs each reason at most once in ten seconds. */
export class Drops {
  private readonly tallies = new Map<DropReason, Tally>();
  private readonly logged: LoggedDrop[] = [];

  constructor(
    private readonly clock: Clock,
    private readonly log: Log,
  ) {}

  /** Counts a drop, and perhaps logs it. `detail` is called only then, so a flood builds no strings. */
  count(reason: DropReason, peer: Endpoint | undefined, detail: () => string): void {
    const tally = this.tally(reason);
    const now = this.clock.now();
    if (now - tally.loggedAt < LOG_INTERVAL) return;
    tally.loggedAt = now;
    tally.peer = peer && formatEndpoint(peer);
    tally.detail = detail();
    if (this.logged.push({ reason, peer: tally.peer, detail: tally.detail, time: now }) > MAX_RECENT)
      this.logged.shift();
    this.log.warn({ reason, peer: tally.peer, total: tally.count }, `dropped: ${tally.detail}`);
  }

  /** Counts an error thrown while handling a packet. A `WireError` means a bad packet; any other, a bug. */
  countError(error: unknown, peer: Endpoint | undefined): void {
    this.count(error instanceof WireError ? error.reason : "internal-error", peer, () => errorMessage(error));
  }

  /** Counts a drop that is part of normal running, and logs nothing. */
  tally(reason: DropReason, detail = ""): Tally {
    let tally = this.tallies.get(reason);
    if (!tally) {
      tally = { count: 0, loggedAt: Number.NEGATIVE_INFINITY, peer: undefined, detail };
      this.tallies.set(reason, tally);
    }
    tally.count++;
    return tally;
  }

  /** The last few that were logged, newest first. */
  recent(): LoggedDrop[] {
    return this.logged.toReversed();
  }

  /** With `within`, only the reasons that were logged in the last so many milliseconds. */
  list(within?: number): DropView[] {
    return [...this.tallies]
      .filter(([, { loggedAt }]) => within === undefined || this.clock.now() - loggedAt < within)
      .map(([reason, { count, peer, detail }]) => ({ reason, count, peer, detail }));
  }
}
