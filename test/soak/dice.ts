import { seededRandom } from "../support/sim-clock.ts";

/** Seeded choices. Each activity has its own, so that the timing of one does not change another's. */
export class Dice {
  private readonly random: { u32(): number; fraction(): number };

  constructor(seed: number) {
    this.random = seededRandom(seed);
  }

  fork(): Dice {
    return new Dice(this.random.u32());
  }

  below(limit: number): number {
    return Math.floor(this.random.fraction() * limit);
  }

  chance(probability: number): boolean {
    return this.random.fraction() < probability;
  }

  pick<T>(items: readonly T[]): T {
    const item = items[this.below(items.length)];
    if (item === undefined) throw new Error("there is nothing to pick from");
    return item;
  }
}
