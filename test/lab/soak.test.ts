// The soak makes its own namespaces, with no link to the machine's interfaces.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { background, execute } from "../support/processes.ts";
import { need, ROOT, scratch } from "../support/tools.ts";

const SOAK = [process.execPath, join(ROOT, ".test/tools/test/soak/main.js"), "--minutes", "1"];

beforeAll(async () => {
  const compiler = [process.execPath, join(ROOT, "node_modules/typescript/bin/tsc")];
  expect(await execute([...compiler, "-p", join(ROOT, "tsconfig.tools.json")])).toMatchObject({ status: 0 });
});

/** Whose command line names a file under `directory`. */
function processesUsing(directory) {
  const commandOf = (pid) => {
    try {
      return readFileSync(`/proc/${pid}/cmdline`, "utf8");
    } catch {
      return "";
    }
  };
  return readdirSync("/proc").filter((pid) => /^\d+$/.test(pid) && commandOf(pid).includes(directory));
}

// Longer than the soak's own limit, so that it can say what it was waiting for.
test("a minute of loss, partitions and kills breaks no claim", { timeout: 420_000 }, async (context) => {
  for (const program of ["ip", "nft", "unshare"]) need(context, program);
  const { status, stdout, stderr } = await execute(SOAK);
  expect(status, stdout + stderr).toBe(0);
  expect(stdout.match(/^held {2}/gm)).toHaveLength(4);
  for (const figure of [
    "kills",
    "reloads",
    "partitions",
    "answers audited",
    "records checked",
    "lookups by an ITR signed",
    "unrefreshed EIDs moved",
  ])
    expect(stdout).toMatch(new RegExp(`^${figure} +[1-9]`, "m"));
});

test("an interrupted soak leaves no process and no file", async (context) => {
  for (const program of ["ip", "nft", "unshare"]) need(context, program);
  const directory = scratch();
  const soak = background(SOAK, { env: { ...process.env, TMPDIR: directory } });
  await expect.poll(() => processesUsing(directory).length).toBeGreaterThan(1);
  expect(await soak.end("SIGINT")).toBe(130);
  expect(processesUsing(directory)).toEqual([]);
  expect(readdirSync(directory)).toEqual([]);
});
