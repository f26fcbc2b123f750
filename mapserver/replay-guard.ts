import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex } from "@noble/hashes/utils.js";
import type { Clock, Disk } from "../host/host.ts";
import { type Owner, ownerWith } from "../store/owner.ts";
import { type Key, MAC_OFFSET, type Signing } from "../wire/auth.ts";
import { type Nonce, nonceDistance } from "../wire/header.ts";
import type { MapRegister } from "../wire/map-register.ts";
import { type Counter, readCounters, writeCounters } from "./nonce-file.ts";

const MAX_SENDERS = 65_536;
/** One key's share of the table is limited, so that the routers with that key cannot keep out all others. */
const MAX_PER_KEY = (MAX_SENDERS * 3) / 4;
/** When the table is full, a sender that has been silent this long gives up its place. */
const EVICTION_AGE = 24 * 3_600_000;

function nameOf(keyFingerprint: string, subject: string): string {
  return `${keyFingerprint} ${subject}`;
}

function subjectsOf(register: MapRegister, { coverage }: Signing): string[] {
  const subjects = [ownerWith(register.identity).key];
  if (coverage === "records") {
    // The MAC leaves out the xTR-ID, so anyone can put another on this message. Its records get a counter
    // too.
    const records = register.bytes.subarray(MAC_OFFSET + register.macLength, register.recordsEnd);
    subjects.push(`records/${bytesToHex(sha256(records)).slice(0, 32)}`);
  }
  return subjects;
}

function rises(nonce: Nonce, last: Counter | undefined): boolean {
  return !last || nonceDistance(last.nonce, nonce) > 0;
}

/** The last nonce for each xTR-ID and key, kept across restarts (RFC 9301 §5.6). */
export class ReplayGuard {
  /** Least recently heard first. */
  private readonly counters = new Map<string, Counter>();
  private readonly perKey = new Map<string, number>();
  /**
   * Added to the monotonic clock to give the time of a counter. That time continues from the newest saved
   * counter and advances only while the node runs, since the wall clock may jump.
   */
  private readonly epoch: number;

  constructor(
    private readonly disk: Disk,
    private readonly clock: Clock,
  ) {
    let newest = 0;
    for (const counter of readCounters(disk)) {
      this.put(counter);
      newest = Math.max(newest, counter.heardAt);
    }
    this.epoch = (newest || Math.max(clock.wall(), 0)) - clock.now();
  }

  /** Records the nonce of an authenticated message, unless it refuses it. */
  admit(register: MapRegister, signing: Signing): "fresh" | "replay" | "table-full" {
    const { key } = signing;
    const subjects = subjectsOf(register, signing);
    const known = subjects.map((subject) => this.get(key, subject));
    if (!known.every((last) => rises(register.nonce, last))) return "replay";
    if (!this.makeRoom(key, known.filter((last) => !last).length)) return "table-full";
    for (const subject of subjects) this.record(key, subject, register.nonce);
    return "fresh";
  }

  /** Takes note of a nonce that another Map-Server has admitted. */
  raise(sender: Owner, key: Key, nonce: Nonce): void {
    const last = this.get(key, sender.key);
    if (last ? !rises(nonce, last) : !this.makeRoom(key, 1)) return;
    this.record(key, sender.key, nonce);
    this.save();
  }

  /** The highest nonce that an xTR has sent with any of `keys`, and that key. */
  lastOf(sender: Owner, keys: readonly Key[]): { nonce: Nonce; key: Key } | undefined {
    let highest: { nonce: Nonce; key: Key } | undefined;
    for (const key of keys) {
      const nonce = this.get(key, sender.key)?.nonce;
      if (nonce && (!highest || nonceDistance(highest.nonce, nonce) > 0)) highest = { nonce, key };
    }
    return highest;
  }

  /** Calls `done` once every nonce admitted so far is on disk. */
  save(done?: () => void): void {
    writeCounters(this.disk, this.counters, done);
  }

  private now(): number {
    return this.epoch + this.clock.now();
  }

  private get(key: Key, subject: string): Counter | undefined {
    return this.counters.get(nameOf(key.fingerprint, subject));
  }

  private record({ fingerprint }: Key, subject: string, nonce: Nonce): void {
    this.put({
      keyFingerprint: fingerprint,
      subject,
      nonce,
      heardAt: Math.floor(this.now()),
      line: undefined,
    });
  }

  private put(counter: Counter): void {
    const name = nameOf(counter.keyFingerprint, counter.subject);
    if (!this.counters.delete(name)) this.count(counter.keyFingerprint, 1);
    this.counters.set(name, counter);
  }

  private count(keyFingerprint: string, change: number): void {
    const count = (this.perKey.get(keyFingerprint) ?? 0) + change;
    if (count > 0) this.perKey.set(keyFingerprint, count);
    else this.perKey.delete(keyFingerprint);
  }

  private makeRoom({ fingerprint }: Key, count: number): boolean {
    const keyFits = (): boolean => (this.perKey.get(fingerprint) ?? 0) + count <= MAX_PER_KEY;
    const fits = (): boolean => count === 0 || (keyFits() && this.counters.size + count <= MAX_SENDERS);
    if (fits()) return true;
    for (const [name, { keyFingerprint, heardAt }] of this.counters) {
      if (fits() || this.now() - heardAt < EVICTION_AGE) break;
      if (!keyFits() && keyFingerprint !== fingerprint) continue;
      this.counters.delete(name);
      this.count(keyFingerprint, -1);
    }
    return fits();
  }
}
