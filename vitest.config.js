// docs/internals/testing.md describes the projects and the tags.
import { readdirSync, readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { dirname, join, relative, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";
import { BaseSequencer } from "vitest/node";

const ROOT = fileURLToPath(new URL(".", import.meta.url));
const LAB = "test/lab/**";

/** The test files whose text matches. It saves loading files in which a tag filter would leave no test. */
export function filesWith(pattern) {
  return readdirSync(join(ROOT, "test"), { recursive: true })
    .map((name) => join("test", name))
    .filter((file) => file.endsWith(".test.ts"))
    .filter((file) => pattern.test(readFileSync(join(ROOT, file), "utf8")));
}

/** The files that take longest. One that started last would leave the other workers idle. */
const LONGEST = [
  "lab/doctor-network",
  "lab/doctor-machine",
  "lab/edge-kernel",
  "lab/edge-addresses",
  "lab/edge-failover",
  "lab/edge-guide",
  "lab/tunnel",
  "lab/soak",
  "fuzz/fuzz",
  "package/package",
  "lab/service",
  "cli/commands",
  "cli/dncp",
  "cli/examples",
  "cli/pull",
  "nerd/authority",
  "nerd/router",
  "decent/push",
  "decent/dncp/agreement",
  "admin/page",
];

class LongestFirst extends BaseSequencer {
  async sort(files) {
    const isLong = ({ moduleId }) => LONGEST.some((name) => moduleId.endsWith(`/test/${name}.test.ts`));
    const sorted = await super.sort(files);
    return [...sorted.filter(isLong), ...sorted.filter((file) => !isLong(file))];
  }
}

/**
 * Turns an import of the program's source into one of dist/, which Node.js loads itself. Vitest's own loader
 * makes every use of an imported name a getter call, which slows the simulations. cli/ stays with Vitest, so
 * that a test can spy on its exports.
 */
const compiledProgram = {
  name: "compiled-program",
  enforce: "pre",
  resolveId(source, importer) {
    if (!importer || !/^\..*\.ts$/.test(source)) return undefined;
    const path = relative(ROOT, resolve(dirname(importer), source));
    if (/^(test|bench|cli|node_modules|\.\.)\//.test(path)) return undefined;
    return join(ROOT, "dist", path.replace(/ts$/, "js"));
  },
};

const SHARED = {
  server: { deps: { external: [new RegExp(`^${join(ROOT, "dist/").replace(/\W/g, "\\$&")}`)] } },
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
    { name: "slow", description: "Left out of npm test, and run by npm run test:slow", timeout: 900_000 },
    { name: "runtime", description: "Also run on the later releases of Node.js" },
  ],
};

export const project = (name, settings) => ({ extends: true, test: { name, ...settings } });

export function configWith(projects) {
  const test = { ...SHARED, globalSetup: "scripts/prepare-tests.js", projects };
  return defineConfig({ plugins: [compiledProgram], test });
}

export default configWith([
  project("default", {
    include: ["test/**/*.test.ts"],
    exclude: [LAB, ...filesWith(/@module-tag slow$/m)],
    tagsFilter: ["!slow"],
  }),
  project("slow", { include: filesWith(/\bslow\b/), exclude: [LAB], tagsFilter: ["slow"] }),
  project("dgram", {
    // These use all that a transport does. The larger systems add nothing that depends on it.
    include: ["test/{cli/commands,cli/push,daemon/reload,host/transport,library/library}.test.ts"],
    env: { LISP_DECENT_TRANSPORT: "dgram" },
  }),
  project("lab", { include: ["test/lab/*.test.ts"] }),
]);
