import fc from "fast-check";
import { expect, test } from "vitest";
import { reviseSets } from "../../../cli/commands/zone/assign-servers.ts";
import { range } from "../../support/tools.ts";

const ipOf = (host) => Uint8Array.of(192, 0, 2, host);

function revise(sets, hosts, modulus, copies) {
  const wanted = { servers: hosts.map((host) => [ipOf(host)]), modulus, copies };
  const revised = reviseSets(
    sets.map((set) => set.map(ipOf)),
    wanted,
  );
  return revised.map((set) => set.map((ip) => ip[3]).toSorted());
}

const parse = (text) => text.split(" ").map((set) => [...set].map(Number));

test.each([
  ["a new server goes to the new sets", "12 13", "1234", 5, undefined, "12 13 24 34 12"],
  ["with no new set it joins its share of the others", "12 13 23 12", "1234", 4, undefined, "124 134 23 12"],
  ["a removed server's sets keep the rest", "12 13 23", "12", 3, undefined, "12 1 2"],
  ["--copies fills them again", "12 1 2", "12", 3, 2, "12 12 12"],
  ["a replacement takes the removed server's place", "12 13", "124", 2, undefined, "12 14"],
  ["fewer copies leave each server a set", "123 123", "123", 2, 1, "1 23"],
  ["sets keep their size without --copies", "123 1", "123", 2, undefined, "123 1"],
  ["sets past the modulus stay as they are", "12 13 24 35", "1234", 2, undefined, "12 13 24 35"],
])("%s", (_name, before, hosts, modulus, copies, after) => {
  expect(revise(parse(before), parse(hosts)[0], modulus, copies)).toEqual(parse(after));
});

test("whatever is asked, each set keeps a server, each server has a set, and growth alone moves nothing", () => {
  const hosts = fc.shuffledSubarray(range(8, 1), { minLength: 1 });
  const copies = fc.option(fc.integer({ min: 1, max: 4 }), { nil: undefined });
  const cases = fc.tuple(
    fc.array(hosts, { minLength: 1, maxLength: 6 }),
    hosts,
    fc.integer({ min: 1, max: 9 }),
    copies,
  );
  const holds = ([before, servers, modulus, size]) => {
    const after = revise(before, servers, modulus, size);
    expect(after.filter((set) => set.length > 0)).toHaveLength(Math.max(modulus, before.length));
    for (const [index, set] of before.entries())
      expect(set.some((host) => after[index].includes(host))).toBe(true);
    expect(after.flat()).toEqual(expect.arrayContaining(servers));
    const grown = revise(before, [...new Set([...servers, ...before.flat()])], before.length + modulus);
    expect(grown.slice(0, before.length)).toEqual(before.map((set) => set.toSorted()));
  };
  fc.assert(fc.property(cases, holds), { seed: 9962, numRuns: 500 });
});
