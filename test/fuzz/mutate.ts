/** Changes to bytes that know nothing of their format. */
import { MAX_DATAGRAM, setU16, u16At } from "../../wire/bytes.ts";
import type { Dice } from "./dice.ts";

export const MAX_INPUT = MAX_DATAGRAM;

const BYTES = [0, 1, 2, 4, 6, 8, 9, 13, 16, 17, 24, 31, 32, 33, 48, 64, 127, 128, 129, 254, 255];
/** AFIs, ports, and the edges of a length field. */
const HALVES = [0, 1, 2, 6, 17, 16387, 16389, 4341, 4342, 0x7fff, 0x8000, 0xfffe, 0xffff];

interface Tools {
  readonly dice: Dice;
  /** Other inputs, or words of the format, to take pieces from. */
  readonly donors: readonly Uint8Array[];
}

/** `bytes` are its own, to change or to replace. */
type Edit = (bytes: Uint8Array, at: number, tools: Tools) => Uint8Array;

function splice(bytes: Uint8Array, at: number, count: number, inserted: Uint8Array): Uint8Array {
  const rest = bytes.subarray(at + count);
  const result = new Uint8Array(at + inserted.length + rest.length);
  result.set(bytes.subarray(0, at));
  result.set(inserted, at);
  result.set(rest, at + inserted.length);
  return result;
}

function pieceOf({ dice, donors }: Tools): Uint8Array {
  const donor = dice.pick(donors);
  const start = donor.length > 16 ? dice.below(donor.length) : 0;
  return donor.subarray(start, start + (donor.length > 16 ? 1 + dice.below(40) : 16));
}

function withHalf(bytes: Uint8Array, at: number, value: number): Uint8Array {
  setU16(bytes, at, value);
  return bytes;
}

/** These leave every later field where it was, so more of what they make gets deep. */
const IN_PLACE: readonly Edit[] = [
  (bytes, at, { dice }) => bytes.fill((bytes[at] ?? 0) ^ (1 << dice.below(8)), at, at + 1),
  (bytes, at, { dice }) => bytes.fill(dice.u32(), at, at + 1),
  (bytes, at, { dice }) => bytes.fill(dice.pick(BYTES), at, at + 1),
  (bytes, at, { dice }) => bytes.fill(dice.oneIn(2) ? 0 : 0xff, at, at + 1 + dice.below(8)),
  (bytes, at, { dice }) => withHalf(bytes, at, dice.pick(HALVES)),
  (bytes, at, { dice }) => withHalf(bytes, at, u16At(bytes, at) + dice.below(17) - 8),
];

const MOVING: readonly Edit[] = [
  (bytes, at) => bytes.slice(0, at),
  (bytes, at, { dice }) => splice(bytes, at, 1 + dice.below(16), new Uint8Array()),
  (bytes, at, tools) => splice(bytes, at, 0, pieceOf(tools)),
  (bytes, at, tools) => splice(bytes, at, tools.dice.below(16), pieceOf(tools)),
  (bytes, at, { dice }) => splice(bytes, at, 0, Uint8Array.from({ length: 1 + dice.below(8) }, dice.u32)),
];

/** One piece over and over, which is what shows deep recursion and quadratic work. */
function repeat(bytes: Uint8Array, at: number, tools: Tools): Uint8Array {
  const { dice } = tools;
  const piece = dice.oneIn(2) ? pieceOf(tools) : bytes.subarray(at, at + (1 << dice.below(5)));
  if (piece.length === 0) return bytes;
  const count = Math.ceil((MAX_INPUT >> dice.below(10)) / piece.length);
  return splice(bytes, at, 0, Buffer.alloc(count * piece.length, piece));
}

/** A changed copy: mostly by one edit, now and then by many. */
export function mutate(original: Uint8Array, dice: Dice, donors: readonly Uint8Array[]): Uint8Array {
  let bytes: Uint8Array = new Uint8Array(original);
  do {
    const edit = dice.oneIn(400) ? repeat : dice.pick(dice.oneIn(4) ? MOVING : IN_PLACE);
    bytes = edit(bytes, dice.below(bytes.length), { dice, donors });
  } while (dice.oneIn(2));
  return bytes.length > MAX_INPUT ? bytes.slice(0, MAX_INPUT) : bytes;
}
