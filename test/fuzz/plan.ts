/** Which inputs a run has, and in what order. */
import type { Target } from "./target.ts";

/** Each round visits every target, so that memory is compared at like moments. */
const ROUNDS = 10;

export interface Options {
  readonly seed: number;
  readonly count: number;
  /** Names; none for all. */
  readonly targets: readonly string[];
  /** The index of the one input to arrive at. */
  readonly replay: number | undefined;
  /** The URL of a module that exports `TARGETS`. */
  readonly module: string;
}

/** Inputs `first` to `end` of a target, for one subject. Its dice are named by `first`. */
export interface Batch {
  readonly target: Target;
  readonly first: number;
  readonly end: number;
}

/** An input's index is its batch's number times the batch size, plus its place in the batch. */
function batchesOf(target: Target, round: number, count: number): Batch[] {
  const perRound = Math.ceil(count / target.batch);
  return Array.from({ length: perRound }, (_, n) => {
    const first = (round * perRound + n) * target.batch;
    return { target, first, end: first + Math.min(target.batch, count - n * target.batch) };
  });
}

export function roundsOf(all: readonly Target[], { targets, count, replay }: Options): Batch[][] {
  const chosen = all.filter(({ name }) => targets.length === 0 || targets.includes(name));
  if (replay !== undefined)
    return [chosen.map((target) => ({ target, first: replay - (replay % target.batch), end: replay + 1 }))];
  const shares = chosen.reduce((total, { share }) => total + share, 0);
  const rounds = count < 1_000_000 ? 2 : ROUNDS;
  return Array.from({ length: rounds }, (_, round) =>
    chosen.flatMap((target) => batchesOf(target, round, Math.ceil((count * target.share) / shares / rounds))),
  );
}
