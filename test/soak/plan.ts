/** The faults of one round. They follow from the seed alone. */
import type { Dice } from "./dice.ts";
import type { Router } from "./router.ts";
import type { System } from "./systems.ts";
import type { Conditions } from "./weather.ts";

const LOSSES = [0, 5, 15, 30];
const SPELLS = 2;

export interface Kill {
  readonly router: Router;
  /** Milliseconds: from the start of the spell, and until the restart. */
  readonly after: number;
  readonly downFor: number;
}

/** A time of constant conditions. The longest outlast an SCSP session and a registration. */
export interface Spell extends Conditions {
  readonly duration: number;
  readonly kills: readonly Kill[];
}

/** A system, with all the addresses that its partitions divide. */
export interface Target {
  readonly system: System;
  readonly addresses: readonly string[];
}

/** One for each spell, or none. Every set keeps one server throughout, or its whole table would die with it. */
function victimsOf({ routers, spared, sets }: System, dice: Dice): (Router | undefined)[] {
  const victims: (Router | undefined)[] = [];
  for (let spell = 0; spell < SPELLS; spell++) {
    const leavesEachSet = (router: Router): boolean =>
      sets.every((set) => set.some((each) => each !== router && !victims.includes(each)));
    const candidates = routers.filter((router) => !spared.includes(router) && leavesEachSet(router));
    victims.push(spell === 0 || dice.chance(0.7) ? dice.pick(candidates) : undefined);
  }
  return victims;
}

export function planRound(targets: readonly Target[], dice: Dice): Spell[] {
  const victims = targets.map(({ system }) => victimsOf(system, dice));
  return Array.from({ length: SPELLS }, (_, spell) => {
    const duration = 4000 + dice.below(14_000);
    return {
      duration,
      loss: dice.pick(LOSSES),
      islands: targets.map(({ addresses }) =>
        dice.chance(0.6) ? addresses.filter(() => dice.chance(0.4)) : [],
      ),
      kills: victims
        .flatMap((each) => each[spell] ?? [])
        .map((router) => {
          const after = dice.below(duration);
          return { router, after, downFor: dice.below(duration - after) };
        }),
    };
  });
}
