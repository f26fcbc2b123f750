import { copyBytes } from "../wire/bytes.ts";
import { commonBits, type Eid, type Family } from "../wire/eid.ts";
import { Arena } from "./arena.ts";
import { type Keys, spaceOf } from "./trie.ts";

/** The words of a cell. Those before IID are the subclass's. The prefix's bytes start at KEY. */
const [IID, SHAPE, KEY] = [6, 7, 8];

/**
 * The base of tables that keep each prefix in a cell of an `Arena`, so that a large table needs no objects.
 * Sizes are in 32-bit words:
 *
 *     | the subclass's fields 6 | instance-ID 1 | shape 1 | the prefix's bytes | the subclass's data |
 */
export class PrefixCells implements Keys {
  protected readonly arena = new Arena();

  eidOf(cell: number): Eid {
    const { arena } = this;
    const shape = arena.at(cell + SHAPE);
    const start = (cell + KEY) * 4;
    const bytes = copyBytes(arena.bytes, start, start + ((shape >> 12) & 0x1ff));
    return { iid: arena.at(cell + IID) >>> 0, family: (shape >> 28) as Family, bytes, length: shape & 0xfff };
  }

  spaceOf(cell: number): number {
    return spaceOf({
      iid: this.arena.at(cell + IID) >>> 0,
      family: (this.arena.at(cell + SHAPE) >> 28) as Family,
    });
  }

  shared(cell: number, eid: Eid): number {
    const length = Math.min(this.arena.at(cell + SHAPE) & 0xfff, eid.length);
    return commonBits(eid.bytes, this.arena.bytes, length, (cell + KEY) * 4);
  }

  /** A cell for `eid`, with room for `bytes` more after the prefix, and for `words` at its end. */
  protected allocate(eid: Eid, bytes = 0, words = 0): number {
    const { arena } = this;
    const size = KEY + Math.ceil((eid.bytes.length + bytes) / 8) * 2 + words;
    const cell = arena.allocate(size);
    arena.words[cell + IID] = eid.iid;
    // From the lowest bit: the prefix's length in bits (12 bits), its size in bytes (9), the cell's size in
    // pairs of words (7), and the family.
    arena.words[cell + SHAPE] =
      eid.length | (eid.bytes.length << 12) | ((size / 2) << 21) | (eid.family << 28);
    arena.bytes.set(eid.bytes, (cell + KEY) * 4);
    return cell;
  }

  protected free(cell: number): void {
    this.arena.release(cell, this.sizeOf(cell));
  }

  /** The offset in the arena's bytes of what follows the cell's prefix, `eid`. */
  protected afterPrefix(cell: number, eid: Eid): number {
    return (cell + KEY) * 4 + eid.bytes.length;
  }

  /** In words. */
  protected sizeOf(cell: number): number {
    return ((this.arena.at(cell + SHAPE) >> 21) & 0x7f) * 2;
  }
}
