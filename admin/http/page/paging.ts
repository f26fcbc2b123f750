/** One page of a list that may be very long. */
import { inTurns } from "../turns.ts";

export const PAGE_SIZE = 25;
/** Milliseconds after which a search shows what it has, and offers to go on. */
const PATIENCE = 3000;

export interface Page<Row> {
  readonly rows: readonly Row[];
  /** Where the next page starts; absent at the end of the list. */
  readonly next: number | undefined;
}

export interface Scan<Item, Row> {
  readonly items: Iterable<Item>;
  /** Items to pass over. */
  readonly start: number;
  readonly matches: (item: Item) => boolean;
  readonly describe: (item: Item) => Row;
  readonly signal: AbortSignal;
  readonly patience?: number;
}

export async function readPage<Item, Row>(scan: Scan<Item, Row>): Promise<Page<Row>> {
  const { items, start, matches, describe, signal, patience = PATIENCE } = scan;
  const rows: Row[] = [];
  let position = -1;
  let next: number | undefined;
  let deadline = Number.POSITIVE_INFINITY;
  const visit = (item: Item): "stop" | undefined => {
    if (++position < start) return undefined;
    // Passing over is not timed, or a search might never get further.
    if (position === start) deadline = performance.now() + patience;
    const found = matches(item);
    const late = position > start && performance.now() >= deadline;
    if (late || (found && rows.length === PAGE_SIZE)) next = position;
    else if (found) rows.push(describe(item));
    return next === undefined ? undefined : "stop";
  };
  await inTurns(items, visit, signal);
  return { rows, next };
}
