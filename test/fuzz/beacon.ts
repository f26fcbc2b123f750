import { MAX_INPUT } from "./mutate.ts";

const Slot = { beats: 0, target: 1, index: 2, length: 3 } as const;
const HEADER_SIZE = 16;

/** What the worker is doing, in shared memory: a worker that hangs or runs out of memory can tell no one. */
export class Beacon {
  private readonly slots: Uint32Array;
  private readonly bytes: Uint8Array;

  /** A repaired input may have grown. */
  constructor(readonly memory = new SharedArrayBuffer(HEADER_SIZE + 4 * MAX_INPUT)) {
    this.slots = new Uint32Array(memory, 0, HEADER_SIZE / 4);
    this.bytes = new Uint8Array(memory, HEADER_SIZE);
  }

  /** Changes with every input. */
  get beats(): number {
    return Atomics.load(this.slots, Slot.beats);
  }

  show(target: number, index: number, input: Uint8Array): void {
    this.slots[Slot.target] = target;
    this.slots[Slot.index] = index;
    this.slots[Slot.length] = input.length;
    this.bytes.set(input);
    Atomics.add(this.slots, Slot.beats, 1);
  }

  read(): { readonly target: number; readonly index: number; readonly input: Uint8Array } {
    const [, target = 0, index = 0, length = 0] = this.slots;
    return { target, index, input: this.bytes.slice(0, length) };
  }
}
