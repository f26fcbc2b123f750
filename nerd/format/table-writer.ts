import { byteAt } from "../../wire/bytes.ts";
import { FormatError } from "./error.ts";
import { checkRecord, compareKeys } from "./record.ts";
import { PAGE_SIZE, type Page, Table } from "./table.ts";

const SMALLEST_RECORD = 4;
/** Below this, a loop is cheaper than making a view to copy from. */
const SHORT_COPY = 128;

/** Takes record bytes in pieces of any size, and checks them. Every `Table` is made by it. */
export class TableWriter {
  private readonly pages: Page[] = [];
  private readonly buffer = new Uint8Array(PAGE_SIZE);
  private readonly offsets = new Uint16Array(PAGE_SIZE / SMALLEST_RECORD);
  private filled = 0;
  private count = 0;

  /** @param removals whether a record may have no locator, as in a change file */
  constructor(private readonly removals: boolean) {}

  write(bytes: Uint8Array, start = 0, end = bytes.length): void {
    const { buffer } = this;
    for (let at = start; at < end; ) {
      const { filled } = this;
      const size = Math.min(end - at, PAGE_SIZE - filled);
      if (size > SHORT_COPY) buffer.set(bytes.subarray(at, at + size), filled);
      else for (let i = 0; i < size; i++) buffer[filled + i] = byteAt(bytes, at + i);
      at += size;
      this.filled += size;
      if (this.filled === PAGE_SIZE) this.cutPage();
    }
  }

  /** Appends a page of another table without copying it. */
  share(page: Page): void {
    this.cutPage();
    this.pages.push(page);
    this.count += page.offsets.length;
  }

  finish(): Table {
    this.cutPage();
    if (this.filled > 0) throw new FormatError(`it is truncated: it ends inside record ${this.count + 1}`);
    return new Table(this.pages);
  }

  private cutPage(): void {
    const { buffer, offsets, filled } = this;
    const last = this.pages.at(-1);
    let previous = last?.bytes;
    let previousAt = last?.offsets.at(-1) ?? 0;
    let [at, count] = [0, 0];
    try {
      for (let end = checkRecord(buffer, at, filled); end <= filled; end = checkRecord(buffer, at, filled)) {
        if (buffer[at] === 0 && !this.removals) throw new FormatError("has no locator");
        if (previous && compareKeys(previous, previousAt, buffer, at) >= 0)
          throw new FormatError("is out of order or repeated: the records are not sorted");
        previous = buffer;
        previousAt = at;
        offsets[count++] = at;
        at = end;
      }
    } catch (error) {
      if (!(error instanceof FormatError)) throw error;
      throw new FormatError(`record ${this.count + count + 1} ${error.message}`);
    }
    if (count > 0) this.pages.push({ bytes: buffer.slice(0, at), offsets: offsets.slice(0, count) });
    buffer.copyWithin(0, at, filled);
    this.filled -= at;
    this.count += count;
  }
}
