/**
 * A database in memory. The records keep the file's encoding, are divided into pages, and are searched in
 * place.
 */
import { Afi } from "../../wire/address.ts";
import { byteAt } from "../../wire/bytes.ts";
import { commonBits, type Eid, Family } from "../../wire/eid.ts";
import type { MappingRecord } from "../../wire/record.ts";
import { compareKeys, keySize, MAX_KEY, prefixMask, readRecord } from "./record.ts";

/** At most 64 KiB, so that an offset within a page fits in 16 bits. */
export const PAGE_SIZE = 0x10000;

/** One or more whole records. Never changed, so versions share the pages that an update leaves alone. */
export interface Page {
  readonly bytes: Uint8Array;
  readonly offsets: Uint16Array;
}

const NO_PAGE: Page = { bytes: new Uint8Array(), offsets: new Uint16Array() };
const key = new Uint8Array(MAX_KEY);

export class Table {
  readonly entries: number;
  /** Bytes of records. */
  readonly size: number;

  constructor(readonly pages: readonly Page[]) {
    this.entries = pages.reduce((total, { offsets }) => total + offsets.length, 0);
    this.size = pages.reduce((total, { bytes }) => total + bytes.length, 0);
  }

  /**
   * The position of the longest prefix that covers an IP EID, or -1. It finds the last record that does not
   * sort after the EID. If that record does not cover the EID, any that does must be a prefix of the bits
   * that the two have in common, so the search is repeated with those bits.
   */
  longest(eid: Eid): number {
    const afi = eid.family === Family.ipv4 ? Afi.ipv4 : Afi.ipv6;
    key[3] = afi;
    for (let length = eid.length; ; ) {
      key[1] = length;
      for (let i = 0; i < eid.bytes.length; i++) key[4 + i] = byteAt(eid.bytes, i) & prefixMask(length, i);
      const position = this.lastUpToKey();
      if (position < 0) return -1;
      const { bytes } = this.pageAt(position);
      const at = position % PAGE_SIZE;
      if (bytes[at + 3] !== afi) return -1;
      const own = byteAt(bytes, at + 1);
      length = commonBits(eid.bytes, bytes, Math.min(own, length), at + 4);
      if (length === own) return position;
    }
  }

  recordAt(position: number, iid: number): MappingRecord {
    return readRecord(this.pageAt(position).bytes, position % PAGE_SIZE, iid);
  }

  *records(): Generator<MappingRecord> {
    for (const { bytes, offsets } of this.pages) for (const at of offsets) yield readRecord(bytes, at, 0);
  }

  private pageAt(position: number): Page {
    return this.pages[Math.floor(position / PAGE_SIZE)] ?? NO_PAGE;
  }

  private lastUpToKey(): number {
    let page = -1;
    for (let high = this.pages.length; high - page > 1; ) {
      const middle = (page + high) >> 1;
      if (compareKeys((this.pages[middle] ?? NO_PAGE).bytes, 0, key, 0) <= 0) page = middle;
      else high = middle;
    }
    if (page < 0) return -1;
    const { bytes, offsets } = this.pages[page] ?? NO_PAGE;
    let low = 0;
    for (let high = offsets.length; high - low > 1; ) {
      const middle = (low + high) >> 1;
      if (compareKeys(bytes, offsets[middle] ?? 0, key, 0) <= 0) low = middle;
      else high = middle;
    }
    return page * PAGE_SIZE + (offsets[low] ?? 0);
  }
}

/** Walks the records of some pages in order. */
export class Cursor {
  bytes = NO_PAGE.bytes;
  at = 0;
  end = 0;
  done = false;
  private page = 0;
  private index = -1;

  constructor(private readonly pages: readonly Page[]) {
    this.next();
  }

  get keyEnd(): number {
    return this.at + keySize(this.bytes, this.at);
  }

  next(): void {
    if (++this.index === this.pages[this.page]?.offsets.length) {
      this.page++;
      this.index = 0;
    }
    const { bytes, offsets } = this.pages[this.page] ?? NO_PAGE;
    this.done = this.page >= this.pages.length;
    this.bytes = bytes;
    this.at = offsets[this.index] ?? 0;
    this.end = offsets[this.index + 1] ?? bytes.length;
  }

  /** A cursor that is done comes after every record. */
  compare(other: Cursor): number {
    if (this.done || other.done) return Number(this.done) - Number(other.done);
    return compareKeys(this.bytes, this.at, other.bytes, other.at);
  }

  sameBytes(other: Cursor): boolean {
    const size = this.end - this.at;
    if (size !== other.end - other.at) return false;
    for (let i = 0; i < size; i++) if (this.bytes[this.at + i] !== other.bytes[other.at + i]) return false;
    return true;
  }
}
