import { bytesToHex, hexToBytes } from "@noble/hashes/utils.js";
import type { Host } from "../host/host.ts";
import { type Nonce, XTR_ID_SIZE } from "../wire/header.ts";

const FILE = "identity";
/** Nonces are reserved on disk this many at a time. */
const LEASE = 2 ** 24;
const NONCES_PER_MILLISECOND = 1024;

interface Saved {
  readonly xtrId: string;
  /** No nonce above this has been sent. */
  readonly nonceCeiling: number;
  readonly starts: number;
}

function isSaved(data: unknown): data is Saved {
  const { xtrId, nonceCeiling, starts } = (data ?? {}) as Partial<Saved>;
  return (
    /^[\da-f]{32}$/.test(String(xtrId)) && Number.isSafeInteger(nonceCeiling) && Number.isSafeInteger(starts)
  );
}

/** This router's xTR-ID, and Map-Register nonces that rise across restarts (RFC 9301 §5.6). */
export class XtrIdentity {
  readonly xtrId: Uint8Array;

  /** Differs from one start to the next, and fits a Map-Version. */
  readonly incarnation: number;
  private saved: Saved;
  private last: number;

  constructor(private readonly host: Pick<Host, "disk" | "clock" | "random" | "log">) {
    const saved = host.disk.read(FILE, isSaved);
    this.xtrId = saved
      ? hexToBytes(saved.xtrId)
      : Uint8Array.from({ length: XTR_ID_SIZE }, () => host.random.u32());
    // The clock covers a state directory restored from a backup, and the disk covers a clock set back.
    this.last = Math.max(saved?.nonceCeiling ?? 0, Math.floor(host.clock.wall()) * NONCES_PER_MILLISECOND);
    // Routers that start together must not count alike, or one's Map-Notify could pass for another's.
    this.last += host.random.u32();
    this.saved = {
      xtrId: bytesToHex(this.xtrId),
      nonceCeiling: this.last + LEASE,
      starts: (saved?.starts ?? 0) + 1,
    };
    this.incarnation = (this.saved.starts % 0xfff) + 1;
    host.disk.writeNow(FILE, this.saved);
  }

  nextNonce(): Nonce {
    if (++this.last > this.saved.nonceCeiling) this.extendLease();
    return this.lastNonce;
  }

  get lastNonce(): Nonce {
    return { high: Math.floor(this.last / 2 ** 32), low: this.last % 2 ** 32 };
  }

  private extendLease(): void {
    this.saved = { ...this.saved, nonceCeiling: this.last + LEASE };
    try {
      this.host.disk.writeNow(FILE, this.saved);
    } catch (error) {
      // Registering matters more, and the clock will be ahead of these nonces at the next start.
      this.host.log.error({}, `cannot reserve nonces: ${error instanceof Error ? error.message : error}`);
    }
  }
}
