// Vitest's global setup. It keeps dist/ as new as the sources, and the tests' bundle as new as dist/.
import { execFileSync } from "node:child_process";
import { chmodSync, readdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "rolldown";

const root = fileURLToPath(new URL("..", import.meta.url));
const COMMAND = join(root, "dist/cli/main.js");
// Two folders down, as in dist/, since the command finds package.json from there.
const BUNDLE = join(root, ".test/command");

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

function sources() {
  const { include } = JSON.parse(readFileSync(join(root, "tsconfig.json"), "utf8"));
  return include.flatMap((folder) =>
    ["", ...readdirSync(join(root, folder), { recursive: true })].map((name) => join(root, folder, name)),
  );
}

export async function setup() {
  if (Math.max(...sources().map(changedAt)) > changedAt(COMMAND))
    execFileSync(process.execPath, [join(root, "scripts/build.js")], { stdio: "inherit" });
  if (changedAt(join(BUNDLE, "main.js")) > changedAt(COMMAND)) return;
  // The tests start the command hundreds of times, and half of each start is finding and reading modules.
  rmSync(BUNDLE, { recursive: true, force: true });
  await build({ input: COMMAND, platform: "node", treeshake: false, output: { dir: BUNDLE, format: "esm" } });
  chmodSync(join(BUNDLE, "main.js"), 0o755);
}
