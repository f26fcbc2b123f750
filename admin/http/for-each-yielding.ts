import { setImmediate as yieldToEventLoop } from "node:timers/promises";

/** Milliseconds of work before yielding to the event loop, and so how long a packet may have to wait. */
const MAX_BUSY_TIME = 2;
/** The clock is read only once in this many items. */
const ITEMS_PER_CLOCK_READ = 16;

/**
 * Calls `visit` on each item until it returns "stop". Yields to the event loop regularly, so that the node
 * keeps handling packets during a long list. Throws once `signal` aborts.
 */
export async function forEachYielding<T>(
  items: Iterable<T>,
  visit: (item: T) => unknown,
  signal?: AbortSignal,
): Promise<void> {
  let count = 0;
  let began = performance.now();
  for (const item of items) {
    if (visit(item) === "stop") return;
    if (++count % ITEMS_PER_CLOCK_READ !== 0 || performance.now() - began < MAX_BUSY_TIME) continue;
    await yieldToEventLoop(undefined, { signal });
    began = performance.now();
  }
}
