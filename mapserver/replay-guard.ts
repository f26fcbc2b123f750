import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex } from "@noble/hashes/utils.js";
import type { Clock, Disk } from "../host/host.ts";
import { senderOf } from "../store/owner.ts";
import { type Key, MAC_OFFSET, type Signing } from "../wire/auth.ts";
import { formatNonce, type Nonce, parseNonce } from "../wire/header.ts";
import type { MapRegister } from "../wire/map-register.ts";

const FILE = "nonces";
const MAX_SENDERS = 65_536;
/** So that the holders of one key cannot keep out the others. */
const MAX_PER_KEY = (MAX_SENDERS * 3) / 4;
/** When the table is full, a sender that has been silent this long gives up its place. */
const EVICTION_AGE = 24 * 3_600_000;

/** A line of the file: the nonce, when it came, and whose counter it is. */
const LINE = /^[\da-f]{16} \d+ (.+)$/;

function isTable(data: unknown): data is string[] {
  return Array.isArray(data) && data.every((line) => LINE.test(line));
}

function timeOf(line: string): number {
  return Number(line.split(" ")[1]);
}

function countersOf(register: MapRegister, { key, coverage }: Signing): string[] {
  const counters = [`${key.fingerprint} ${senderOf(register)}`];
  if (coverage === "records") {
    // Anyone can put another xTR-ID on this message, so its records get a counter too.
    const records = register.bytes.subarray(MAC_OFFSET + register.macLength, register.recordsEnd);
    counters.push(`${key.fingerprint} records/${bytesToHex(sha256(records)).slice(0, 32)}`);
  }
  return counters;
}

/** The last nonce for each xTR-ID and key, kept across restarts (RFC 9301 §5.6). */
export class ReplayGuard {
  /** Each counter's line, least recently heard first. Ready-made lines keep the frequent saves cheap. */
  private readonly seen: Map<string, string>;
  private readonly perKey = new Map<string, number>();
  /** Ages are counted on from the newest line, and only while the node runs, since the clock may step. */
  private readonly epoch: number;

  constructor(
    private readonly disk: Disk,
    private readonly clock: Clock,
  ) {
    this.seen = new Map(disk.read(FILE, isTable)?.map((line) => [line.replace(LINE, "$1"), line]));
    for (const counter of this.seen.keys()) this.count(counter, 1);
    const newest = [...this.seen.values()].reduce((time, line) => Math.max(time, timeOf(line)), 0);
    this.epoch = (newest || Math.max(clock.wall(), 0)) - clock.now();
  }

  /** Records the nonce of an authenticated message, unless it refuses it. */
  admit(register: MapRegister, signing: Signing): "fresh" | "replay" | "table-full" {
    const nonce = formatNonce(register.nonce);
    const counters = countersOf(register, signing);
    if (counters.some((counter) => nonce <= (this.seen.get(counter)?.slice(0, nonce.length) ?? "")))
      return "replay";
    if (!this.makeRoom(signing.key, counters.filter((counter) => !this.seen.has(counter)).length))
      return "table-full";
    for (const counter of counters) this.record(counter, nonce);
    return "fresh";
  }

  /** Takes note of a nonce that another Map-Server has admitted. */
  raise(sender: string, key: Key, value: Nonce): void {
    const [counter, nonce] = [`${key.fingerprint} ${sender}`, formatNonce(value)];
    const last = this.seen.get(counter)?.slice(0, nonce.length);
    if (last ? nonce <= last : !this.makeRoom(key, 1)) return;
    this.record(counter, nonce);
    this.save();
  }

  /** The highest nonce that an xTR has sent with any of `keys`, and that key. */
  lastOf(sender: string, keys: readonly Key[]): { nonce: Nonce; key: Key } | undefined {
    const lines = keys.map((key) => ({ key, line: this.seen.get(`${key.fingerprint} ${sender}`) ?? "" }));
    const [last] = lines.sort((a, b) => (a.line < b.line ? 1 : -1));
    return last?.line ? { nonce: parseNonce(last.line), key: last.key } : undefined;
  }

  /** Calls `done` once every nonce admitted so far is on disk. */
  save(done?: () => void): void {
    this.disk.write(FILE, () => [...this.seen.values()], done);
  }

  private record(counter: string, nonce: string): void {
    if (!this.seen.delete(counter)) this.count(counter, 1);
    this.seen.set(counter, `${nonce} ${Math.floor(this.epoch + this.clock.now())} ${counter}`);
  }

  private count(counter: string, change: number): void {
    const [fingerprint = ""] = counter.split(" ");
    const count = (this.perKey.get(fingerprint) ?? 0) + change;
    if (count > 0) this.perKey.set(fingerprint, count);
    else this.perKey.delete(fingerprint);
  }

  private makeRoom({ fingerprint }: Key, count: number): boolean {
    const keyFits = (): boolean => (this.perKey.get(fingerprint) ?? 0) + count <= MAX_PER_KEY;
    const fits = (): boolean => count === 0 || (keyFits() && this.seen.size + count <= MAX_SENDERS);
    if (fits()) return true;
    for (const [counter, line] of this.seen) {
      if (fits() || this.epoch + this.clock.now() - timeOf(line) < EVICTION_AGE) break;
      if (!keyFits() && !counter.startsWith(fingerprint)) continue;
      this.seen.delete(counter);
      this.count(counter, -1);
    }
    return fits();
  }
}
