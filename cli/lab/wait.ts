import { setTimeout as sleep } from "node:timers/promises";

/** Whether `condition` comes true within `limit` milliseconds. */
export async function holdsWithin(
  limit: number,
  condition: () => Promise<boolean> | boolean,
): Promise<boolean> {
  for (const deadline = performance.now() + limit; !(await condition()); await sleep(20)) {
    if (performance.now() > deadline) return false;
  }
  return true;
}
