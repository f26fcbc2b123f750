/**
 * Sorts the rows of the input, one for each locator, into a table. It takes linear time, and keeps the rows
 * in byte arrays so as to allocate no object for each.
 */
import { Afi } from "../../wire/address.ts";
import { byteAt } from "../../wire/bytes.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { type Ip, TextError } from "../../wire/ip.ts";
import { MAX_COUNT } from "../../wire/record.ts";
import { eidSize, MAX_KEY, readEid } from "../format/record.ts";
import type { Table } from "../format/table.ts";
import { TableWriter } from "../format/table-writer.ts";

/**
 * The offsets of a row's fields. They are in this order so that sorting rows as plain bytes sorts them by
 * EID, and then by the locator's address as in RFC 9301 §5.4.
 */
const At = { afi: 0, eid: 1, length: 17, rlocAfi: 18, rloc: 19, priority: 35, weight: 36, line: 37 } as const;
const ROW_SIZE = 41;
const BLOCK_BITS = 14;
const INSERTION_SORT = 24;
const ROWS_PER_REPORT = 1 << 20;
const NO_BLOCK = new Uint8Array();

export interface Row {
  readonly eid: Ip;
  readonly length: number;
  readonly rloc: Ip;
  readonly priority: number;
  readonly weight: number;
  /** For error messages. */
  readonly line: number;
}

function offsetOf(row: number): number {
  return (row & ((1 << BLOCK_BITS) - 1)) * ROW_SIZE;
}

export class Rows {
  count = 0;
  private readonly blocks: Uint8Array[] = [];

  add({ eid, length, rloc, priority, weight, line }: Row): void {
    const at = offsetOf(this.count);
    if (at === 0) this.blocks.push(new Uint8Array(ROW_SIZE << BLOCK_BITS));
    const block = this.blockOf(this.count++);
    block[at + At.afi] = eid.length === 4 ? Afi.ipv4 : Afi.ipv6;
    block.set(eid, at + At.eid);
    block[at + At.length] = length;
    block[at + At.rlocAfi] = rloc.length === 4 ? Afi.ipv4 : Afi.ipv6;
    block.set(rloc, at + At.rloc);
    block[at + At.priority] = priority;
    block[at + At.weight] = weight;
    for (let i = 0; i < 4; i++) block[at + At.line + i] = line >>> (8 * i);
  }

  /** A repeated row counts once. `report` is called now and then with the number of rows sorted so far. */
  toTable(report: (rows: number) => void = () => undefined): Table {
    const writer = new TableWriter(false);
    const record = new Uint8Array(MAX_KEY * (MAX_COUNT + 1));
    let [size, previous, placed] = [0, -1, 0];
    const append = (row: number, from: number, count: number): void => {
      const block = this.blockOf(row);
      for (let i = offsetOf(row) + from, end = i + count; i < end; i++) record[size++] = byteAt(block, i);
    };
    const fault = (row: number, cause: string): TextError =>
      new TextError(`${this.lineOf(row)}: ${formatEid(readEid(record, 0, 0))} ${cause}`);
    this.inOrder((row) => {
      if (++placed % ROWS_PER_REPORT === 0) report(placed);
      const shared = previous < 0 ? 0 : this.firstDifference(previous, row, 0);
      if (shared === At.line) return;
      if (shared >= At.priority)
        throw fault(
          row,
          `has this RLOC on line ${this.lineOf(previous)} with another priority or weight; keep one`,
        );
      if (shared < At.rlocAfi) {
        writer.write(record, 0, size);
        record[0] = 0;
        record[1] = this.byte(row, At.length);
        record[3] = this.byte(row, At.afi);
        size = 4;
        append(row, At.eid, eidSize(byteAt(record, 3), byteAt(record, 1)));
      }
      if (record[0] === MAX_COUNT) throw fault(row, `has more than ${MAX_COUNT} RLOCs; remove some`);
      record[0] = byteAt(record, 0) + 1;
      append(row, At.priority, 2);
      record[size++] = 0;
      append(row, At.rlocAfi, this.byte(row, At.rlocAfi) === Afi.ipv4 ? 5 : 17);
      previous = row;
    });
    writer.write(record, 0, size);
    return writer.finish();
  }

  private blockOf(row: number): Uint8Array {
    return this.blocks[row >>> BLOCK_BITS] ?? NO_BLOCK;
  }

  private byte(row: number, index: number): number {
    return byteAt(this.blockOf(row), offsetOf(row) + index);
  }

  private lineOf(row: number): number {
    return new DataView(this.blockOf(row).buffer).getUint32(offsetOf(row) + At.line, true);
  }

  /** The offset of the first byte in which two rows differ, or `At.line` if only their line numbers may. */
  private firstDifference(a: number, b: number, from: number): number {
    const blockA = this.blockOf(a);
    const blockB = this.blockOf(b);
    const atA = offsetOf(a);
    const atB = offsetOf(b);
    let index = from;
    while (index < At.line && blockA[atA + index] === blockB[atB + index]) index++;
    return index;
  }

  private isAfter(a: number, b: number, from: number): boolean {
    const index = this.firstDifference(a, b, from);
    return index < At.line && this.byte(a, index) > this.byte(b, index);
  }

  /**
   * Visits the rows in sorted order. It is a radix sort, most significant byte first, that visits each small
   * bucket as soon as it is sorted, while its rows are still in the CPU cache.
   */
  private inOrder(visit: (row: number) => void): void {
    const order = new Uint32Array(this.count).map((_, row) => row);
    const spare = new Uint32Array(this.count);
    const digits = new Uint8Array(this.count);
    const counts = Array.from({ length: At.line }, () => new Uint32Array(257));
    const sort = (start: number, end: number, depth: number): void => {
      const bounds = counts[depth];
      if (!bounds || end - start <= INSERTION_SORT) {
        for (let i = start + 1; i < end; i++) {
          const row = order[i] ?? 0;
          let j = i;
          for (; j > start && this.isAfter(order[j - 1] ?? 0, row, depth); j--) order[j] = order[j - 1] ?? 0;
          order[j] = row;
        }
        for (let i = start; i < end; i++) visit(order[i] ?? 0);
        return;
      }
      bounds.fill(0);
      for (let i = start; i < end; i++) {
        const digit = this.byte(order[i] ?? 0, depth);
        digits[i] = digit;
        bounds[digit] = (bounds[digit] ?? 0) + 1;
      }
      for (let digit = 0, total = start; digit <= 256; digit++) {
        total += bounds[digit] ?? 0;
        bounds[digit] = total;
      }
      for (let i = end - 1; i >= start; i--) {
        const digit = byteAt(digits, i);
        const place = (bounds[digit] ?? 0) - 1;
        bounds[digit] = place;
        spare[place] = order[i] ?? 0;
      }
      order.set(spare.subarray(start, end), start);
      for (let digit = 0; digit < 256; digit++) {
        const from = bounds[digit] ?? 0;
        const to = bounds[digit + 1] ?? 0;
        if (to > from) sort(from, to, depth + 1);
      }
    };
    sort(0, this.count, 0);
  }
}
