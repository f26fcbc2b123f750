import { bytesToHex, hexToBytes } from "@noble/hashes/utils.js";
import type { Host } from "../host/host.ts";
import { type Nonce, XTR_ID_SIZE } from "../wire/header.ts";

const FILE = "identity";
/** Nonces are reserved on disk this many at a time. */
const LEASE = 2 ** 24;
const NONCES_PER_MILLISECOND = 1024;
/** Seconds are reserved on disk this many at a time. */
const SECONDS_LEASE = 3600;
/** A clock that is past the year 2100 is wrong, and following it would use the nonces up. */
const LATEST = 4_102_444_800_000;
/** Nonces count as behind the clock from this distance on. It exceeds the random part of the first nonce. */
const FAR_BEHIND = 2 ** 33;

interface Saved {
  readonly xtrId: string;
  /** No nonce above this has been sent. */
  readonly nonceCeiling: number;
  readonly starts: number;
  /** The method `seconds` has never returned more than this. */
  readonly secondsCeiling?: number | undefined;
  /** The RLOCs and the configured EIDs at the last start. */
  readonly router?: Router | undefined;
}

/** What tells one router from another. */
export interface Router {
  readonly rlocs: readonly string[];
  readonly eids: readonly string[];
}

/**
 * Whether the state directory was copied from another router. A router may get new RLOCs or new EIDs, so this
 * is assumed only if it has neither an RLOC nor an EID in common with the saved ones.
 */
function isAnother(former: Router | undefined, present: Router): boolean {
  const differ = (before: readonly string[] = [], after: readonly string[]): boolean =>
    before.length > 0 && !after.some((each) => before.includes(each));
  // A router that starts before its uplink has no RLOC to compare.
  return (
    present.rlocs.length > 0 && differ(former?.rlocs, present.rlocs) && differ(former?.eids, present.eids)
  );
}

function isSaved(data: unknown): data is Saved {
  const { xtrId, nonceCeiling, starts, secondsCeiling = 0, router } = (data ?? {}) as Partial<Saved>;
  return (
    /^[\da-f]{32}$/.test(String(xtrId)) &&
    [nonceCeiling, starts, secondsCeiling].every(Number.isSafeInteger) &&
    (router === undefined || [router?.rlocs, router?.eids].every(Array.isArray))
  );
}

/** This router's xTR-ID, and Map-Register nonces that rise across restarts (RFC 9301 §5.6). */
export class XtrIdentity {
  readonly xtrId: Uint8Array;

  /** How many times the node has started with this state directory. */
  readonly starts: number;
  readonly ranBefore: boolean;
  private saved: Saved;
  private last: number;
  /** What `seconds` would have given when the monotonic clock stood at 0. */
  private secondsOffset: number;

  constructor(
    private readonly host: Pick<Host, "disk" | "clock" | "random" | "log">,
    router: Router,
  ) {
    const saved = host.disk.read(FILE, isSaved);
    const copied = isAnother(saved?.router, router);
    if (copied)
      host.log.warn(
        { former: saved?.router?.rlocs.join(" ") },
        "the state directory was written by a router with other RLOCs and other EIDs, so this one takes a new xTR-ID",
      );
    this.ranBefore = saved !== undefined;
    this.secondsOffset = (saved?.secondsCeiling ?? 0) - host.clock.now() / 1000;
    this.xtrId =
      saved && !copied
        ? hexToBytes(saved.xtrId)
        : Uint8Array.from({ length: XTR_ID_SIZE }, () => host.random.u32());
    // The nonce must exceed all earlier ones. The clock ensures that if the state directory was restored from
    // a backup, and the saved ceiling ensures it if the clock was set back.
    this.last = Math.max(saved?.nonceCeiling ?? 0, this.wall() * NONCES_PER_MILLISECOND);
    // Routers that start together must not use the same nonces, or a Map-Notify for one could be taken as an
    // answer to another.
    this.last += host.random.u32();
    this.saved = {
      xtrId: bytesToHex(this.xtrId),
      nonceCeiling: this.last + LEASE,
      starts: (saved?.starts ?? 0) + 1,
      secondsCeiling: saved?.secondsCeiling,
      router,
    };
    this.starts = this.saved.starts;
    host.disk.writeNow(FILE, this.saved);
  }

  /** The router has these RLOCs now. */
  moved(rlocs: readonly string[]): void {
    const { router } = this.saved;
    if (router && rlocs.length > 0 && rlocs.join() !== router.rlocs.join())
      this.save({ router: { ...router, rlocs } });
  }

  nextNonce(): Nonce {
    if (++this.last > this.saved.nonceCeiling) this.save({ nonceCeiling: this.last + LEASE });
    return this.lastNonce;
  }

  get lastNonce(): Nonce {
    return { high: Math.floor(this.last / 2 ** 32), low: this.last % 2 ** 32 };
  }

  /**
   * Moves the nonces up to the clock if they are far behind it. If a router starts with an old state
   * directory and an unset clock, its Map-Registers are refused as replays. This ends that once the clock is
   * set.
   */
  catchUp(): void {
    const present = this.wall() * NONCES_PER_MILLISECOND;
    if (present > this.last + FAR_BEHIND) this.last = present + this.host.random.u32();
  }

  /** The time for the nonces of subscriptions. It follows the clock forwards, and never goes back. */
  seconds(): number {
    const elapsed = this.host.clock.now() / 1000;
    this.secondsOffset = Math.max(this.secondsOffset, this.wall() / 1000 - elapsed);
    const seconds = Math.floor(this.secondsOffset + elapsed);
    // Keeps half a lease in reserve, because each retry of a subscription uses a value that is one higher.
    if (seconds + SECONDS_LEASE / 2 > (this.saved.secondsCeiling ?? 0))
      this.save({ secondsCeiling: seconds + SECONDS_LEASE });
    return seconds;
  }

  private wall(): number {
    const time = Math.floor(this.host.clock.wall());
    return time < LATEST ? Math.max(time, 0) : 0;
  }

  private save(changes: Partial<Saved>): void {
    this.saved = { ...this.saved, ...changes };
    try {
      this.host.disk.writeNow(FILE, this.saved);
    } catch (error) {
      // Registering matters more than saving, and at the next start the clock will be ahead of these nonces.
      this.host.log.error({}, `cannot reserve nonces: ${error instanceof Error ? error.message : error}`);
    }
  }
}
