/** `npm run bench [suite...]`. docs/reference/performance.md describes the suites. */

import { spawnSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { cpus, release, tmpdir } from "node:os";
import { join } from "node:path";
import { idle, million } from "./footprint.ts";
import { growth } from "./growth.ts";
import { killAll, makeLan, OOR } from "./lab.ts";
import { nerd } from "./nerd.ts";
import { ROUNDS } from "./report.ts";
import { restarts } from "./restarts.ts";
import { lookupRates, registerRates } from "./serving.ts";
import { sync } from "./sync.ts";
import { tunnel } from "./tunnel.ts";

const SUITES: Readonly<Record<string, () => Promise<void>>> = {
  lookups: lookupRates,
  registers: registerRates,
  million,
  idle,
  tunnel,
  restarts,
  growth,
  sync,
  nerd,
};

/** 300 simulated members need more than the default. */
const HEAP = "--max-old-space-size=8000";

const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(SUITES);
const unknown = chosen.find((name) => !Object.hasOwn(SUITES, name));

if (unknown || process.getuid?.() !== 0 || cpus().length < 2) {
  console.error(
    unknown
      ? `there is no suite "${unknown}"; use any of: ${Object.keys(SUITES).join(", ")}`
      : "the benchmark needs Linux, two cores, and root, to make network namespaces",
  );
  process.exitCode = 2;
} else if (process.env.BENCH_DIRECTORY && process.pid === 1) {
  makeLan();
  console.log(
    `${cpus().length} × ${cpus()[0]?.model}, Linux ${release()}, Node ${process.version}, median of ${ROUNDS}`,
  );
  console.log(OOR ? "" : "Open Overlay Router is left out: OOR_BINARY is not set.\n");
  for (const name of chosen) await SUITES[name]?.().finally(killAll);
} else {
  // It runs again as the first process of namespaces of its own, with no link to this machine's network.
  const directory = mkdtempSync(join(tmpdir(), "lisp-decent-bench-"));
  const isolate = ["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"];
  const { status } = spawnSync(
    "unshare",
    [...isolate, "taskset", "-c", "1", process.execPath, HEAP, ...process.argv.slice(1)],
    {
      stdio: "inherit",
      env: { ...process.env, BENCH_DIRECTORY: directory },
    },
  );
  rmSync(directory, { recursive: true });
  process.exitCode = status ?? 1;
}
