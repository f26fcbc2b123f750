import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { COMMAND, execute } from "../support/processes.ts";
import { need, ROOT, scratch } from "../support/tools.ts";
import { settingsOf, UNIT } from "../support/unit.ts";

test("systemd finds nothing wrong with the unit", async (context) => {
  const unit = join(scratch(), "lisp-decent.service");
  writeFileSync(unit, readFileSync(UNIT, "utf8").replace(/^(Exec\w+=)lisp-decent/gm, `$1${COMMAND[1]}`));
  // An unknown key or value is only a warning, so the output counts too.
  expect(await execute([need(context, "systemd-analyze"), "verify", unit])).toEqual({
    status: 0,
    stdout: "",
    stderr: "",
  });
});

test("systemd rates the unit's exposure at 2.5 of 10 or less", async (context) => {
  const command = [need(context, "systemd-analyze"), "security", "--offline=true", "--threshold=25", UNIT];
  const { status, stdout } = await execute(command);
  expect(status, stdout).toBe(0);
});

test("the sysusers file makes the unit's user and group", async (context) => {
  const root = scratch();
  mkdirSync(join(root, "etc"));
  await execute([
    need(context, "systemd-sysusers"),
    `--root=${root}`,
    join(ROOT, "systemd/lisp-decent.sysusers"),
  ]);
  const names = ["passwd", "group"].map(
    (file) => readFileSync(join(root, "etc", file), "utf8").split(":")[0],
  );
  expect(names).toEqual([...settingsOf("User"), ...settingsOf("Group")]);
});
