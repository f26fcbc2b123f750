import { PrefixCells } from "../store/prefix-cells.ts";
import { Trie } from "../store/trie.ts";
import type { Eid } from "../wire/eid.ts";

/**
 * The offsets of the words in a cell, which holds one ITR's answer. UNTIL is a double, HOLDER is the ITR, and
 * NEXT is the prefix's next cell or 0.
 */
const [UNTIL, NEXT, HOLDER, PADDED] = [0, 2, 3, 4];

/** Is told of an answer that has been removed. `prefix` is in the form in which that ITR was given it. */
type Removed = (holder: number, prefix: Eid, until: number) => void;

/**
 * For each prefix, the ITRs that hold an answer for it, and until when. An ITR is a positive number. Every
 * lookup by an ITR comes here, so the table is kept in typed arrays.
 */
export class HeldAnswers extends PrefixCells {
  private readonly trie = new Trie(this);

  /** Sets when the holder's answer expires. Where it has none, one is added only with `mayAdd`. */
  hold(prefix: Eid, holder: number, until: number, mayAdd: boolean): "renewed" | "added" | "absent" {
    const { arena } = this;
    const first = this.trie.get(prefix);
    for (let cell = first; cell; cell = arena.at(cell + NEXT)) {
      if (arena.at(cell + HOLDER) !== holder) continue;
      arena.floats[(cell + UNTIL) / 2] = until;
      return "renewed";
    }
    if (!mayAdd) return "absent";
    const cell = this.allocate(prefix);
    arena.floats[(cell + UNTIL) / 2] = until;
    arena.words[cell + HOLDER] = holder;
    arena.words[cell + PADDED] = prefix.padded ? 1 : 0;
    arena.words[cell + NEXT] = first && arena.at(first + NEXT);
    if (first) arena.words[first + NEXT] = cell;
    else this.trie.set(prefix, cell);
    return "added";
  }

  /** Removes the answers that overlap `prefix`, but for those that are `unaffected`. */
  removeOverlapping(prefix: Eid, unaffected: (answered: Eid) => boolean, removed: Removed): void {
    for (const first of new Set([...this.trie.allCovering(prefix), ...this.trie.within(prefix)]))
      if (!unaffected(this.eidOf(first))) this.removeUntil(first, Number.POSITIVE_INFINITY, removed);
  }

  removeExpired(now: number, removed: Removed): void {
    for (const first of this.trie.all((cell) => cell)) this.removeUntil(first, now, removed);
  }

  /** Of one prefix's answers, removes those that expire by `time`. */
  private removeUntil(first: number, time: number, removed: Removed): void {
    const { arena } = this;
    const untilOf = (cell: number): number => arena.floats[(cell + UNTIL) / 2] ?? 0;
    const [kept, ended]: [number[], number[]] = [[], []];
    for (let cell = first; cell; cell = arena.at(cell + NEXT))
      (untilOf(cell) > time ? kept : ended).push(cell);
    if (ended.length === 0) return;
    const prefix = this.eidOf(first);
    for (const [index, cell] of kept.entries()) arena.words[cell + NEXT] = kept[index + 1] ?? 0;
    if (kept[0]) this.trie.set(prefix, kept[0]);
    else this.trie.delete(prefix);
    for (const cell of ended) {
      const given = arena.at(cell + PADDED) ? { ...prefix, padded: true } : prefix;
      removed(arena.at(cell + HOLDER), given, untilOf(cell));
      this.free(cell);
    }
  }
}
