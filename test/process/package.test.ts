// Each way of getting the program, from a copy of the files that git tracks or would add.
import { cpSync, existsSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { execute } from "../support/processes.ts";
import { ROOT, scratch } from "../support/tools.ts";

// What `npm test` tells its children about this checkout must not reach another install.
const env = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^npm_(?!config_(registry|cache|userconfig))/.test(name)),
  ),
  PATH: process.env.PATH.split(":")
    .filter((directory) => !directory.includes("node_modules/.bin"))
    .join(":"),
  npm_config_prefer_offline: "true",
};

async function succeed(cwd, ...command) {
  const { status, stdout, stderr } = await execute(command, { cwd, env });
  expect(status, stderr).toBe(0);
  return stdout;
}

async function freshClone() {
  const clone = scratch();
  const files = await succeed(ROOT, "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard");
  for (const file of files.split("\0")) {
    if (file && existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(clone, file));
  }
  await succeed(clone, "git", "init");
  await succeed(clone, "git", "add", ".");
  await succeed(
    clone,
    "git",
    "-c",
    "user.name=test",
    "-c",
    "user.email=test@example.com",
    "commit",
    "-m",
    "copy",
  );
  return clone;
}

test("npm start on a fresh clone runs the demo", async () => {
  expect(await succeed(await freshClone(), "npm", "start")).toContain("Both work");
});

test.each([
  ["a tarball", "locally"],
  ["a tarball", "globally"],
  ["git", "locally"],
  ["git", "globally"],
])("the package installs from %s %s and runs the demo", async (source, scope) => {
  const clone = await freshClone();
  const spec =
    source === "git"
      ? `git+file://${clone}`
      : join(clone, (await succeed(clone, "npm", "pack")).trim().split("\n").at(-1));
  const home = scratch();
  writeFileSync(join(home, "package.json"), "{}");
  await succeed(home, "npm", "install", ...(scope === "globally" ? ["-g", "--prefix", home] : []), spec);
  const command = join(home, scope === "globally" ? "bin" : "node_modules/.bin", "lisp-decent");
  expect(await succeed(home, command, "demo")).toContain("Both work");
});

test("the import check refuses each kind of breach", async () => {
  const tree = scratch();
  const breaches = {
    "wire/up.ts": 'import { a } from "../store/store.ts";',
    "xtr/sideways.ts": 'import {\n  a,\n} from "../mapserver/sites.ts";',
    "resolver/socket.ts": 'import { createSocket } from "node:dgram";',
    "store/clock.ts": "export const now = Date.now();",
    "daemon/late.ts": 'await import("../cli/main.ts");',
  };
  for (const [file, text] of Object.entries(breaches)) {
    mkdirSync(join(tree, file, ".."));
    writeFileSync(join(tree, file), text);
  }
  const { status, stderr } = await execute([process.execPath, join(ROOT, "scripts/check-imports.js"), tree]);
  expect([status, stderr.match(/^\S+(?=:)/gm).sort()]).toEqual([1, Object.keys(breaches).sort()]);
});
