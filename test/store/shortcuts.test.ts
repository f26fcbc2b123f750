import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { Shortcuts } from "../../store/shortcuts.ts";
import { spaceOf, Trie } from "../../store/trie.ts";
import { commonBits, covers, ipEid, sameEid } from "../../wire/eid.ts";

const byte = fc.constantFrom(0, 0x80, 0xff);
const prefixes = fc
  .tuple(fc.constantFrom(0, 7), byte, byte, fc.constantFrom(0, 1, 8, 9, 24, 32))
  .map(([iid, a, b, length]) => ipEid(iid, Uint8Array.of(a, b, 0, b), length));

test.each([2, 64])(
  "with %i slots of shortcuts, stale and colliding, a trie agrees with a naive table",
  (slots) => {
    const guess = vi.spyOn(Shortcuts.prototype, "guess");
    const step = fc.record({ eid: prefixes, asked: prefixes, remove: fc.boolean() });
    const property = fc.property(fc.array(step, { minLength: 100, maxLength: 200 }), (steps) => {
      // An item's number is used again as soon as it is free, as the store's are.
      const items = [undefined];
      const keys = {
        eidOf: (item) => items[item],
        spaceOf: (item) => spaceOf(items[item]),
        shared: (item, eid) =>
          commonBits(items[item].bytes, eid.bytes, Math.min(items[item].length, eid.length)),
      };
      const trie = new Trie(
        keys,
        new Shortcuts(
          new Map([
            [4, slots],
            [9, slots * 2],
          ]),
        ),
      );
      const find = (eid) =>
        Math.max(
          items.findIndex((each) => each && sameEid(each, eid)),
          0,
        );
      for (const { eid, asked, remove } of steps) {
        const former = find(eid);
        if (remove) trie.delete(eid);
        else {
          const item = items.includes(undefined, 1) ? items.indexOf(undefined, 1) : items.length;
          items[item] = eid;
          trie.set(eid, item);
        }
        items[former] = undefined;
        const [best] = items
          .filter((each) => each && covers(each, asked))
          .sort((a, b) => b.length - a.length);
        const inside = items.some((each) => each && each.length > asked.length && covers(asked, each));
        expect([trie.longest(asked), trie.get(asked), trie.hasInside(asked)]).toEqual([
          best ? find(best) : 0,
          find(asked),
          inside,
        ]);
      }
    });
    fc.assert(property, { seed: 5, numRuns: 150 });
    expect(guess.mock.results.filter(({ value }) => value !== 0).length).toBeGreaterThan(1000);
    guess.mockRestore();
  },
);
