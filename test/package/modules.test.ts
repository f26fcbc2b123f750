// Most tests run the command as a bundle, which would hide an import that Node.js itself refuses.
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect, test } from "vitest";
import { execute } from "../support/processes.ts";
import { ROOT } from "../support/tools.ts";

const DIST = join(ROOT, "dist");

test("Node.js loads every module of dist/", async () => {
  const imports = readdirSync(DIST, { recursive: true })
    // Loading that one runs the command.
    .filter((name) => name.endsWith(".js") && name !== "cli/main.js")
    .map((name) => `await import("${pathToFileURL(join(DIST, name))}");`);
  const command = [process.execPath, "--input-type=module", "--eval", imports.join("\n")];
  expect(await execute(command)).toMatchObject({ status: 0, stdout: "" });
});
