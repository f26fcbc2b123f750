import fc from "fast-check";
import { spread } from "../../wire/bytes.ts";
import { seededRandom } from "../support/sim-clock.ts";

/** Seeded choices. */
export class Dice {
  readonly u32: () => number;

  /** The same `labels` give the same choices. */
  constructor(...labels: readonly (string | number)[]) {
    const text = new TextEncoder().encode(labels.join(" "));
    this.u32 = seededRandom(spread(text, 0, text.length, 0)).u32;
  }

  below(limit: number): number {
    return limit > 0 ? this.u32() % limit : 0;
  }

  oneIn(count: number): boolean {
    return this.below(count) === 0;
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)] as T;
  }

  sample<T>(values: fc.Arbitrary<T>, count: number): T[] {
    return fc.sample(values, { seed: this.u32(), numRuns: count });
  }
}
