/** The checks that go through a table look at so many entries, so that a health check costs little. */
const SAMPLE = 256;

export function firstOf<T>(items: Iterable<T>): T[] {
  const taken: T[] = [];
  for (const item of items) if (taken.push(item) === SAMPLE) break;
  return taken;
}
