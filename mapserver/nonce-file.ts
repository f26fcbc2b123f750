/** The state file of the replay guard. Each line is one counter: `nonce time key-fingerprint subject`. */
import type { Disk } from "../host/host.ts";
import { formatNonce, type Nonce, parseNonce } from "../wire/header.ts";

const FILE = "nonces";
const LINE = /^([\da-f]{16}) (\d+) (?=.)([^ ]*) ?(.*)$/;

/** The last nonce that was accepted from one sender under one key. */
export interface Counter {
  readonly keyFingerprint: string;
  /** The key of the sender's `Owner`, or "records/" and a digest of the records that were sent. */
  readonly subject: string;
  readonly nonce: Nonce;
  /** In milliseconds, on the replay guard's own count of time. */
  readonly heardAt: number;
  /** Its line in the file. It is cached from the first save on, since the whole table is saved often. */
  line: string | undefined;
}

function isLines(data: unknown): data is string[] {
  return Array.isArray(data) && data.every((line) => LINE.test(line));
}

function lineOf(counter: Counter): string {
  const { nonce, heardAt, keyFingerprint, subject } = counter;
  counter.line ??= `${formatNonce(nonce)} ${heardAt} ${keyFingerprint} ${subject}`;
  return counter.line;
}

export function readCounters(disk: Disk): Counter[] {
  return (disk.read(FILE, isLines) ?? []).map((line) => {
    const [, nonce = "", time, keyFingerprint = "", subject = ""] = LINE.exec(line) ?? [];
    return { keyFingerprint, subject, nonce: parseNonce(nonce), heardAt: Number(time), line };
  });
}

/** Calls `done` once the counters, as they are now or later, are on disk. */
export function writeCounters(disk: Disk, counters: ReadonlyMap<string, Counter>, done?: () => void): void {
  disk.write(FILE, () => [...counters.values()].map(lineOf), done);
}
