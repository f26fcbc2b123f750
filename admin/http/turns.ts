import { setImmediate as nextTurn } from "node:timers/promises";

/** Milliseconds for which packets may have to wait. */
const SLICE = 2;
/** Items between looks at the clock. */
const STRIDE = 16;

/** Visits items until `visit` returns "stop", and lets packets be served meanwhile. Throws once `signal` aborts. */
export async function inTurns<T>(
  items: Iterable<T>,
  visit: (item: T) => unknown,
  signal?: AbortSignal,
): Promise<void> {
  let count = 0;
  let began = performance.now();
  for (const item of items) {
    if (visit(item) === "stop") return;
    if (++count % STRIDE !== 0 || performance.now() - began < SLICE) continue;
    await nextTurn(undefined, { signal });
    began = performance.now();
  }
}
