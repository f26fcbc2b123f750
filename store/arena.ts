/**
 * Allocates cells (runs of 32-bit words) in one typed array, so that a million cause no garbage collection.
 */

const FIRST_WORDS = 64;
/**
 * Once the array has SMALL_WORDS, it grows straight to LARGE_WORDS. Pages that are never touched take no
 * memory, whereas copying a large array at each step would stall the event loop.
 */
const SMALL_WORDS = 1 << 16;
const LARGE_WORDS = 1 << 25;

/** Cells are named by their offset in 32-bit words, which is never 0. The views change when it grows. */
export class Arena {
  words = new Int32Array(FIRST_WORDS);
  bytes = new Uint8Array(this.words.buffer);
  /** For cells of an even size, at `cell / 2`. */
  floats = new Float64Array(this.words.buffer);
  private used = 4;
  /** For each size, the head of a list of free cells. A free cell's first word is the offset of the next. */
  private readonly free: number[] = [];

  allocate(size: number): number {
    const reused = this.free[size];
    if (reused) {
      this.free[size] = this.at(reused);
      return reused;
    }
    while (this.used + size > this.words.length) this.grow();
    this.used += size;
    return this.used - size;
  }

  release(cell: number, size: number): void {
    this.words[cell] = this.free[size] ?? 0;
    this.free[size] = cell;
  }

  at(index: number): number {
    return this.words[index] ?? 0;
  }

  private grow(): void {
    const { length } = this.words;
    const words = new Int32Array(length < SMALL_WORDS ? length * 4 : Math.max(length * 2, LARGE_WORDS));
    words.set(this.words);
    this.words = words;
    this.bytes = new Uint8Array(words.buffer);
    this.floats = new Float64Array(words.buffer);
  }
}
