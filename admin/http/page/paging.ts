/** One page of a list that may be very long. */
import { forEachYielding } from "../for-each-yielding.ts";

export const PAGE_SIZE = 25;
/** Milliseconds after which a search stops, shows its matches so far, and offers a link to continue. */
const SEARCH_TIME_LIMIT = 3000;

export interface Page<Row> {
  readonly rows: readonly Row[];
  /** Where the next page starts; absent at the end of the list. */
  readonly next: number | undefined;
}

export interface Scan<Item, Row> {
  readonly items: Iterable<Item>;
  /** How many items to skip at the start. */
  readonly start: number;
  readonly matches: (item: Item) => boolean;
  readonly describe: (item: Item) => Row;
  readonly signal: AbortSignal;
  readonly timeLimit?: number;
}

export async function readPage<Item, Row>(scan: Scan<Item, Row>): Promise<Page<Row>> {
  const { items, start, matches, describe, signal, timeLimit = SEARCH_TIME_LIMIT } = scan;
  const rows: Row[] = [];
  let position = -1;
  let next: number | undefined;
  let deadline = Number.POSITIVE_INFINITY;
  const visit = (item: Item): "stop" | undefined => {
    if (++position < start) return undefined;
    // The time limit starts after the skipped items, or a search far into a list might never advance.
    if (position === start) deadline = performance.now() + timeLimit;
    const found = matches(item);
    const late = position > start && performance.now() >= deadline;
    if (late || (found && rows.length === PAGE_SIZE)) next = position;
    else if (found) rows.push(describe(item));
    return next === undefined ? undefined : "stop";
  };
  await forEachYielding(items, visit, signal);
  return { rows, next };
}
