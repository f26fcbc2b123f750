/** A parser as a target. The property tests hold the same parsers to the same checks. */
import type { Dice } from "./dice.ts";
import { mutate } from "./mutate.ts";
import type { Target } from "./target.ts";

const MAX_POOL = 512;
const MAX_POOLED_SIZE = 2048;

export interface Parser {
  readonly name: string;
  readonly share: number;
  /** Good inputs. */
  samples(dice: Dice): Uint8Array[] | Promise<Uint8Array[]>;
  /** Pieces of its syntax, for a text format. */
  readonly words?: readonly string[];
  /** Makes lengths and checksums right again, so that a changed input gets past them. */
  repair?(input: Uint8Array): Uint8Array;
  /** Whether the input is accepted. It throws where the parser breaks a promise. */
  check(input: Uint8Array): boolean | Promise<boolean>;
}

export type ErrorClass = abstract new (...parts: never[]) => Error;

/** Undefined where `read` throws the parser's own error. Any other is a fault, and is passed on. */
export function attempt<T>(refusal: ErrorClass, read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof refusal) return undefined;
    throw error;
  }
}

/** The usual `check`. What `verify` throws is a fault even where it is the parser's own error. */
export function checker<T>(
  refusal: ErrorClass,
  read: (input: Uint8Array) => T,
  verify: (value: T, input: Uint8Array) => void,
): (input: Uint8Array) => boolean {
  return (input) => {
    const value = attempt(refusal, () => read(input));
    if (value !== undefined) verify(value, input);
    return value !== undefined;
  };
}

export const bytesOf = (text: string): Uint8Array => new TextEncoder().encode(text);
export const textIn = (bytes: Uint8Array): string => Buffer.from(bytes).toString();

/** Some accepted inputs join the samples, so that changes pile up on inputs that still parse. */
export function targetOf(parser: Parser): Target {
  return {
    name: parser.name,
    share: parser.share,
    batch: 50_000,
    async open(dice) {
      const pool = await parser.samples(dice);
      const fixed = pool.length;
      const words = parser.words?.map(bytesOf);
      const learn = (input: Uint8Array, accepted: boolean): boolean => {
        if (accepted && input.length < MAX_POOLED_SIZE && dice.oneIn(8))
          pool[Math.min(pool.length, fixed + dice.below(MAX_POOL))] = input;
        return accepted;
      };
      return {
        next() {
          const original = pool[dice.below(dice.oneIn(2) ? fixed : pool.length)] ?? new Uint8Array();
          const input = mutate(original, dice, words && dice.oneIn(2) ? words : pool);
          return parser.repair && !dice.oneIn(8) ? parser.repair(input) : input;
        },
        feed(input) {
          const outcome = parser.check(input);
          return typeof outcome === "boolean"
            ? learn(input, outcome)
            : outcome.then((accepted) => learn(input, accepted));
        },
      };
    },
  };
}
