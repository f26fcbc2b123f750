// @module-tag slow
// The mutation run itself, built and run as `npm run fuzz` does.
import { execFileSync, spawnSync } from "node:child_process";
import { beforeAll, expect, test } from "vitest";
import { ROOT } from "../support/tools.ts";
import { TARGETS } from "./targets.ts";

beforeAll(() => {
  execFileSync(process.execPath, ["node_modules/typescript/bin/tsc", "-p", "tsconfig.tools.json"], {
    cwd: ROOT,
  });
});

function fuzz(words) {
  const options = { cwd: ROOT, encoding: "utf8", timeout: 590_000 };
  return spawnSync(process.execPath, [".test/tools/test/fuzz/main.js", ...words.split(" ")], options);
}

const planted = (words) => fuzz(`--module test/fuzz/planted.js --seed 5 --count 200 --target ${words}`);

/** By target, how many inputs were accepted and how many refused. */
function countsIn(stdout) {
  const rows = [...stdout.matchAll(/^([a-z][\w-]*) +(\d+) +(\d+) /gm)];
  return Object.fromEntries(rows.map(([, name, ...counts]) => [name, counts.map(Number)]));
}

test("a short run finds no fault, and every target both accepts and refuses", () => {
  const { status, stdout } = fuzz("--count 100000 --patience 120");
  expect(status, stdout).toBe(0);
  const counts = countsIn(stdout);
  expect(Object.keys(counts)).toEqual(TARGETS.map(({ name }) => name));
  expect(Object.keys(counts).filter((name) => counts[name].includes(0))).toEqual([]);
});

test("a seed gives the same run again, also of whole nodes, and another seed another", () => {
  const counts = (seed) =>
    countsIn(fuzz(`--count 1500 --patience 120 --seed ${seed} --target eid node-pull node-scsp`).stdout);
  const first = counts(1);
  expect(counts(1)).toEqual(first);
  expect(counts(2)).not.toEqual(first);
});

test("a failure gives its input, and a command that replays it with a stack", () => {
  const { stdout } = planted("throws");
  const [, input] = /^input: ([\da-f]{8})$/m.exec(stdout);
  expect(stdout).toContain(`reading 'at${input}'`);
  const [, replay] = /^replay: npm run fuzz -- (.*)$/m.exec(stdout);
  expect(fuzz(`--module test/fuzz/planted.js ${replay}`).stdout).toMatch(
    new RegExp(`index 70\n.*at${input}.*\n +at .*planted.js`),
  );
});

test.each([
  ["throws", /^crash: target throws, seed 5, index 70\nTypeError/],
  ["internal-error", /^crash: .* index 70\n.*internal-error: .*planted/],
  ["spins --patience 3", /^hang: .* index 70\none input has taken more than 3 s/],
  ["never-settles --patience 3", /^hang: .* index 70\n/],
  ["allocates", /^memory: .* index 70\n.*one input allocated 1\d.\d MB/],
  ["fills-heap --patience 120", /^memory: .* index 70\n.*heap out of memory/],
  ["hoards", /^memory: .* index 99\n.*the batch up to this input holds/],
  ["leaks", /^memory: .* index 199\n.*the run has grown by/m],
])("the planted fault is found: %s", (words, report) => {
  const { status, stdout } = planted(words);
  expect([status, stdout]).toEqual([1, expect.stringMatching(report)]);
});
