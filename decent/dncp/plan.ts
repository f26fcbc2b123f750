/**
 * A plan is a change of modulus, as every member publishes it. docs/concepts/dncp.md says why each phase is
 * needed. member.ts writes it as the value of TLV 39, in six fields of 4 bytes:
 *
 *     | epoch | from | to | phase | members | undoes (1 or 0) |
 */
import { MAX_MODULUS } from "../pull/hash.ts";
import type { Sharding } from "../pull/pull-directory.ts";

export const PHASES = ["check", "register", "relay", "serve", "move", "done"] as const;
export const Phase = { check: 0, register: 1, relay: 2, serve: 3, move: 4, done: 5 } as const;

export const LAST_EPOCH = 2 ** 32 - 2;

export interface Plan {
  /** Rises with each change. */
  readonly epoch: number;
  readonly from: number;
  readonly to: number;
  readonly phase: number;
  /** How many took part when it began. */
  readonly members: number;
  /** It aborts the change before it. */
  readonly undoes: boolean;
}

export function isPlan(data: unknown): data is Plan {
  const { epoch, from, to, phase, members, undoes } = (data ?? {}) as Partial<Plan>;
  const within = (value: number | undefined, min: number, max: number): boolean =>
    Number.isInteger(value) && Number(value) >= min && Number(value) <= max;
  return (
    within(epoch, 1, LAST_EPOCH) &&
    within(from, 1, MAX_MODULUS) &&
    within(to, 1, MAX_MODULUS) &&
    within(phase, 0, Phase.done) &&
    within(members, 1, 0xffff) &&
    typeof undoes === "boolean"
  );
}

/** Positive where `a` wins: the later change, then the one that has come further, then the larger modulus. */
export function comparePlans(a: Plan, b: Plan): number {
  return (
    a.epoch - b.epoch ||
    a.phase - b.phase ||
    a.to - b.to ||
    a.from - b.from ||
    a.members - b.members ||
    Number(a.undoes) - Number(b.undoes)
  );
}

/** No two members are more than one phase apart, and any two neighbouring phases work together. */
export function shardingOf({ from, to, phase }: Plan): Sharding {
  if (phase === Phase.done) return { ask: to, register: [to] };
  if (phase === Phase.check) return { ask: from, register: [from], prepare: to };
  return {
    ask: phase === Phase.move ? to : from,
    alsoServe: phase === Phase.serve ? to : undefined,
    register: [from, to],
  };
}

/**
 * The plan that aborts a change. It is a new change in the opposite direction, and starts at the phase that
 * works together with the one that the members are in now.
 */
export function reversalOf({ epoch, from, to, phase }: Plan, members: number): Plan {
  const entry = phase < Phase.serve ? Phase.move : phase === Phase.serve ? Phase.serve : Phase.register;
  return {
    epoch: epoch + 1,
    from: to,
    to: from,
    phase: phase === Phase.check ? Phase.done : entry,
    members,
    undoes: true,
  };
}

/**
 * The plan that a node adopts when it has `own` and hears of `heard`. If an abort arrives after this node has
 * finished the change, it cannot skip any phase, so the way back starts again from the first.
 */
export function nextPlan(own: Plan | undefined, heard: Plan, members: number): Plan {
  const late =
    own?.phase === Phase.done && heard.undoes && heard.epoch === own.epoch + 1 && heard.from === own.to;
  return late && heard.phase > Phase.register && heard.epoch < LAST_EPOCH
    ? { ...heard, epoch: heard.epoch + 1, phase: Phase.check, members }
    : heard;
}
