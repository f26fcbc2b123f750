// Every parser against its checks in test/fuzz/parsers, with inputs that fast-check can shrink.
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { byte, bytes } from "../support/arbitraries.ts";
import { runs, SEED } from "../support/property-settings.ts";
import { range } from "../support/tools.ts";
import { Dice } from "./dice.ts";
import { bufferBytes } from "./memory.ts";
import { PARSERS } from "./parsers/all.ts";

/** Well-formed samples that do not count as accepted: DNS answers that fail a lookup, and packets that are not UDP. */
const DECLINED = { dns: 3, "data-udp": 20 };

const edit = fc.oneof(
  {
    weight: 3,
    arbitrary: fc.tuple(
      fc.nat(),
      fc.constant(1),
      byte.map((value) => Uint8Array.of(value)),
    ),
  },
  fc.tuple(fc.nat(), fc.nat(20), bytes(8)),
);

function edited(sample, edits) {
  const all = [...sample];
  for (const [at, count, inserted] of edits) all.splice(at % (all.length || 1), count, ...inserted);
  return Uint8Array.from(all);
}

describe.each(PARSERS)("$name", async (parser) => {
  const samples = await parser.samples(new Dice(SEED, parser.name));
  // A parser's share of the mutation run goes by its speed.
  const count = Math.min(parser.share * 10, 1000);

  test("takes good inputs", async () => {
    const verdicts = [];
    for (const sample of samples) verdicts.push(await parser.check(new Uint8Array(sample)));
    expect(verdicts.filter((accepted) => !accepted)).toHaveLength(DECLINED[parser.name] ?? 0);
  });

  test("keeps its promises on arbitrary and on edited bytes", async () => {
    const near = fc
      .tuple(fc.constantFrom(...samples), fc.array(edit, { minLength: 1, maxLength: 3 }))
      .map(([sample, edits]) => edited(sample, edits));
    const repaired = near.map((input) => parser.repair?.(input) ?? input);
    const property = fc.asyncProperty(fc.oneof(bytes(100), near, repaired), async (input) => {
      await parser.check(input);
    });
    await fc.assert(property, runs(count));
  });

  test("allocates nothing by a length field, wherever one stands", async () => {
    const sample = samples.find(({ length }) => length > 60) ?? samples[0];
    // The largest lengths of one to four bytes, in either byte order, that a limit of 16 MB would let pass.
    const lengths = [
      [0xff, 0xff, 0xff, 0xff],
      [0, 0xf0, 0xff, 0xff],
      [0xff, 0xff, 0xf0, 0],
    ];
    for (const at of range(Math.min(sample.length, count / 3))) {
      for (const length of lengths) {
        const input = edited(sample, [[at, 4, length]]);
        const before = bufferBytes();
        await parser.check(input);
        expect(bufferBytes() - before, `with a length at byte ${at}`).toBeLessThan(4 << 20);
      }
    }
  });
});
