// @module-tag slow
// Each way of getting the program, from a copy of the files that git tracks or would add.
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { execute, reserve } from "../support/processes.ts";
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

async function freshClone(clone) {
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

// The README's line runs once. It packs a fresh clone, and the tests share that clone and its tarball.
let clone: string;
let prefix: string;
let line: string;
let tarball: string;

beforeAll(() => {
  const directory = mkdtempSync(join(tmpdir(), "lisp-test-"));
  [clone, prefix] = [join(directory, "clone"), join(directory, "prefix")];
  return () => rmSync(directory, { recursive: true, force: true });
});

beforeAll(async () => {
  await freshClone(clone);
  [line] = readFileSync(join(clone, "README.md"), "utf8").match(/^npm install -g .*/m);
  mkdirSync(prefix);
  await succeed(clone, "bash", "-ec", `${line} --prefix ${prefix}`);
  tarball = join(
    clone,
    readdirSync(clone).find((name) => name.endsWith(".tgz")),
  );
}, 600_000);

test("the README's line installs the command from a fresh clone", { tags: "runtime" }, async () => {
  expect(readFileSync(join(clone, "docs/guides/operation.md"), "utf8")).toContain(line);
  expect(await succeed(prefix, join(prefix, "bin/lisp-decent"), "--version")).toMatch(/^\d+\.\d+/);
});

test("npm start on a fresh clone runs the demo", async () => {
  expect(await succeed(await freshClone(scratch()), "npm", "start")).toContain("Both work");
});

test.each([
  ["a tarball", "locally"],
  ["a tarball", "globally"],
  ["git", "locally"],
  ["git", "globally"],
])("the package installs from %s %s and runs the demo", async (source, scope) => {
  const spec = source === "git" ? `git+file://${clone}` : tarball;
  const home = scratch();
  writeFileSync(join(home, "package.json"), "{}");
  await succeed(home, "npm", "install", ...(scope === "globally" ? ["-g", "--prefix", home] : []), spec);
  const command = join(home, scope === "globally" ? "bin" : "node_modules/.bin", "lisp-decent");
  expect(await succeed(home, command, "demo")).toContain("Both work");
});

/** What a program sees of the process before the import, after it, and while a node runs. */
const QUIET = `
const snapshot = () => [Reflect.ownKeys(globalThis).length, process.getActiveResourcesInfo().filter((kind) => !/Req/.test(kind))].join();
const handlers = () => process.eventNames().map(String).join();
const before = [snapshot(), handlers()];
const library = await import("lisp-decent");
const imported = snapshot();
const node = await library.startNode({ rloc: "127.0.43.3", "state-dir": "quiet.state" });
const running = handlers();
await node.stop();
console.log(JSON.stringify({ exports: Object.keys(library), before, after: [imported, running] }));
`;

const WRONG = `import { decodeMessage, startNode } from "lisp-decent";
const node = await startNode({ rloc: "127.0.0.1" });
await node.register("10.1.0.0/24", { ttl: "10m" });
(await node.lookup("10.1.0.1"))[0]?.rlocs;
decodeMessage("10");
await import("lisp-decent/dist/daemon/daemon.js");
`;

test("a TypeScript program uses the installed library, and reaches nothing else", {
  tags: "runtime",
}, async () => {
  await reserve("127.0.43.1");
  const home = scratch();
  const write = (name, text) => writeFileSync(join(home, name), text);
  const node = (...args) => execute([process.execPath, ...args], { cwd: home, env, timeout: 60_000 });
  // With no @types package, and the package's own declarations checked.
  const tsc = (file) =>
    node(
      join(ROOT, "node_modules/typescript/bin/tsc"),
      "--strict",
      "--module",
      "nodenext",
      "--skipLibCheck",
      "false",
      "--pretty",
      "false",
      file,
    );
  write("package.json", '{"type": "module"}');
  await succeed(home, "npm", "install", tarball);
  const installed = join(home, "node_modules/lisp-decent");
  for (const file of ["service", "sysusers"])
    expect(existsSync(join(installed, `systemd/lisp-decent.${file}`))).toBe(true);

  const page = readFileSync(join(installed, "docs/reference/library.md"), "utf8");
  const [example, output] = [...page.matchAll(/^```\w+\n(.*?)^```/gms)].map(([, block]) => block);
  write("example.ts", example);
  expect(await tsc("example.ts")).toMatchObject({ status: 0, stdout: "" });
  // It ends by itself, and the nodes print nothing.
  expect(await node("example.js")).toEqual({ status: 0, stdout: output, stderr: "" });

  write("wrong.ts", WRONG);
  expect((await tsc("wrong.ts")).stdout.match(/(?<=^wrong\.ts\()\d+/gm)).toEqual(["2", "3", "4", "5", "6"]);
  write("deep.js", 'import "lisp-decent/dist/daemon/daemon.js";');
  expect((await node("deep.js")).stderr).toContain("ERR_PACKAGE_PATH_NOT_EXPORTED");

  write("quiet.js", QUIET);
  const { exports, before, after } = JSON.parse((await node("quiet.js")).stdout);
  expect([exports, after]).toEqual([["decodeMessage", "startNode"], before]);
});

test("the import check refuses each kind of breach", async () => {
  const tree = scratch();
  const breaches = {
    "wire/up.ts": 'import { a } from "../store/store.ts";',
    "xtr/sideways.ts": 'import {\n  a,\n} from "../mapserver/sites.ts";',
    "resolver/socket.ts": 'import { createSocket } from "node:dgram";',
    "store/clock.ts": "export const now = Date.now();",
    "cli/public.ts": 'import { a } from "../library/index.ts";',
    "daemon/late.ts": 'await import("../cli/main.ts");',
    "node/timer.ts": "setTimeout(() => undefined);",
    "node/system.ts": 'import { a } from "../host/system/clock.ts";',
    "node/admin.ts": 'import type { A } from "../admin/views.ts";',
    "decent/node.ts": 'import type { A } from "../node/node.ts";',
    "admin/daemon.ts": 'import { a } from "../daemon/daemon.ts";',
    "peer/first.ts": 'import type { A } from "./second.ts";',
  };
  const restOfCycle = { "peer/second.ts": 'import { a } from "./first.ts";' };
  for (const [file, text] of Object.entries({ ...breaches, ...restOfCycle })) {
    mkdirSync(join(tree, file, ".."), { recursive: true });
    writeFileSync(join(tree, file), text);
  }
  const { status, stderr } = await execute([process.execPath, join(ROOT, "scripts/check-imports.js"), tree]);
  expect([status, stderr.match(/^\S+(?=:)/gm).sort()]).toEqual([1, Object.keys(breaches).sort()]);
});
