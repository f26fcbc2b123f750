import { hmac } from "@noble/hashes/hmac.js";
import type { CHash } from "@noble/hashes/utils.js";
import { byteAt } from "./bytes.ts";

type State = ReturnType<typeof hmac.create>;

/**
 * An HMAC that is keyed once and then reuses its memory, because making a new hash state costs more than
 * hashing a packet.
 */
export class Hmac {
  readonly #keyed: State;
  readonly #work: State;
  readonly #digest: Uint8Array;

  constructor(hash: CHash, key: Uint8Array) {
    this.#keyed = hmac.create(hash, key);
    this.#work = this.#keyed.clone();
    this.#digest = new Uint8Array(new ArrayBuffer(hash.outputLen));
  }

  /** The MAC of the first `length` bytes. The next call overwrites the result. */
  of(bytes: Uint8Array, length = bytes.length): Uint8Array {
    const { iHash, oHash } = this.#keyed._cloneInto(this.#work);
    iHash.update(bytes.subarray(0, length)).digestInto(this.#digest);
    oHash.update(this.#digest).digestInto(this.#digest);
    return this.#digest;
  }
}

/** Whether the `length` bytes at `at` are the start of `expected`. The comparison takes constant time. */
export function hasMac(bytes: Uint8Array, at: number, length: number, expected: Uint8Array): boolean {
  let difference = 0;
  for (let i = 0; i < length; i++) difference |= byteAt(expected, i) ^ byteAt(bytes, at + i);
  return difference === 0;
}
