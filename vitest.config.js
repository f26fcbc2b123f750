// docs/testing.md describes the projects and the tags.
import { readdirSync, readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { defineConfig } from "vitest/config";
import { BaseSequencer } from "vitest/node";

const LAB = "test/lab/**";

/** The test files whose text matches. It saves loading files in which a tag filter would leave no test. */
export function filesWith(pattern) {
  return readdirSync(new URL("test", import.meta.url), { recursive: true })
    .map((name) => join("test", name))
    .filter((file) => file.endsWith(".test.ts"))
    .filter((file) => pattern.test(readFileSync(new URL(file, import.meta.url), "utf8")));
}

/** The files that take longest. One that started last would leave the other workers idle. */
const LONGEST = [
  "lab/tunnel",
  "lab/soak",
  "properties/fuzz",
  "process/package",
  "lab/service",
  "process/commands",
  "process/dncp",
  "process/examples",
  "process/pull",
  "nerd/authority",
  "nerd/router",
  "decent/push",
  "dncp/agreement",
  "monitoring/page",
];

class LongestFirst extends BaseSequencer {
  async sort(files) {
    const isLong = ({ moduleId }) => LONGEST.some((name) => moduleId.endsWith(`/test/${name}.test.ts`));
    const sorted = await super.sort(files);
    return [...sorted.filter(isLong), ...sorted.filter((file) => !isLong(file))];
  }
}

export const SHARED = {
  // Generous: these limits catch a hang, and no test asserts speed.
  testTimeout: 180_000,
  hookTimeout: 180_000,
  expect: { poll: { timeout: 30_000, interval: 50 } },
  // More workers than cores, since tests of real processes spend much of their time waiting.
  maxWorkers: Math.min(2 * availableParallelism(), 8),
  // A worker loads the program once, and not once for each file.
  isolate: false,
  sequence: { sequencer: LongestFirst },
  tags: [
    { name: "slow", description: "Left out of npm test, and run by npm run test:slow", timeout: 600_000 },
    { name: "runtime", description: "Also run on the later releases of Node.js" },
  ],
};

export const project = (name, settings) => ({ extends: true, test: { name, ...settings } });

export default defineConfig({
  test: {
    ...SHARED,
    projects: [
      project("default", {
        include: ["test/**/*.test.ts"],
        exclude: [LAB, ...filesWith(/@module-tag slow$/m)],
        tagsFilter: ["!slow"],
      }),
      project("slow", { include: filesWith(/\bslow\b/), exclude: [LAB], tagsFilter: ["slow"] }),
      project("dgram", {
        include: ["test/process/*.test.ts"],
        // Only a running node has a transport. The first three start none, and the last opens few sockets.
        exclude: ["decode", "tshark", "unit", "package"].map((name) => `test/process/${name}.test.ts`),
        env: { LISP_DECENT_TRANSPORT: "dgram" },
      }),
      project("lab", { include: ["test/lab/*.test.ts"] }),
    ],
  },
});
