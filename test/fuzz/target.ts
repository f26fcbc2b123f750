/** What the mutation run asks of whatever it feeds. */
import type { Dice } from "./dice.ts";

/** Lives for one batch. Its inputs and its state follow from its dice alone, so a batch can be replayed. */
export interface Subject {
  next(): Uint8Array;
  /** Whether the input was accepted. Whatever it throws is a fault. */
  feed(input: Uint8Array): boolean | Promise<boolean>;
}

export interface Target {
  readonly name: string;
  /** Its part of all inputs, relative to the others. The slow ones have less. */
  readonly share: number;
  /** Inputs for each subject. */
  readonly batch: number;
  open(dice: Dice): Subject | Promise<Subject>;
}
