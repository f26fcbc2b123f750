/**
 * Compares tables, and makes and applies change files (RFC 6837 §3.2). Each function awaits `pause` often, so
 * that the node keeps handling packets during the work.
 */
import { compareKeys } from "./record.ts";
import { Cursor, type Table } from "./table.ts";
import { TableWriter } from "./table-writer.ts";

export type Pause = () => Promise<void>;

const RECORDS_PER_TURN = 8192;
const NO_LOCATORS = Uint8Array.of(0);

/** Visits each prefix for which the tables differ, with the cursor of each table that has it. */
export async function eachDifference(
  first: Table,
  second: Table,
  pause: Pause,
  visit: (inFirst: Cursor | undefined, inSecond: Cursor | undefined) => void,
): Promise<void> {
  const [a, b] = [new Cursor(first.pages), new Cursor(second.pages)];
  for (let steps = 1; !a.done || !b.done; steps++) {
    const order = a.compare(b);
    if (order !== 0 || !a.sameBytes(b)) visit(order <= 0 ? a : undefined, order >= 0 ? b : undefined);
    if (order <= 0) a.next();
    if (order >= 0) b.next();
    if (steps % RECORDS_PER_TURN === 0) await pause();
  }
}

/** The records of the change file that leads from `old` to `current`. */
export async function changesBetween(old: Table, current: Table, pause: Pause): Promise<Table> {
  const writer = new TableWriter(true);
  await eachDifference(old, current, pause, (before, after) => {
    if (after) writer.write(after.bytes, after.at, after.end);
    else if (before) {
      writer.write(NO_LOCATORS);
      writer.write(before.bytes, before.at + 1, before.keyEnd);
    }
  });
  return writer.finish();
}

export async function applyChanges(old: Table, changes: Table, pause: Pause): Promise<Table> {
  const writer = new TableWriter(false);
  const change = new Cursor(changes.pages);
  const pages = old.pages.length > 0 ? old.pages : [undefined];
  let steps = 0;
  for (const [index, page] of pages.entries()) {
    const following = pages[index + 1];
    const hasChangeInPage = (): boolean =>
      !change.done && (!following || compareKeys(change.bytes, change.at, following.bytes, 0) < 0);
    if (page && !hasChangeInPage()) {
      writer.share(page);
      continue;
    }
    for (const held = new Cursor(page ? [page] : []); !held.done || hasChangeInPage(); ) {
      const order = held.compare(change);
      const { bytes, at, end } = order < 0 ? held : change;
      if (bytes[at] !== 0) writer.write(bytes, at, end);
      if (order <= 0) held.next();
      if (order >= 0) change.next();
      if (++steps % RECORDS_PER_TURN === 0) await pause();
    }
  }
  return writer.finish();
}
