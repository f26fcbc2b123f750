// Where `zone` learns the sets that exist, and what it does when it cannot.
import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { BOOT, FakeClock } from "../../support/fake-clock.ts";
import { COMMAND, execute } from "../../support/processes.ts";
import { serialIn, ZoneLab } from "./support.ts";

const saying = (pattern) => expect.stringMatching(pattern);

async function published(context, ...flags) {
  const lab = new ZoneLab(context);
  await lab.publish(await lab.zone(lab.file, lab.servers(1, 2, 3), ...flags));
  return lab;
}

test("a first zone is dealt with a warning where DNS is silent, and without one where it has no sets", async (context) => {
  const lab = new ZoneLab(context);
  const first = await lab.zone(lab.file, lab.servers(1, 2, 3));
  expect(first).toMatchObject({
    status: 0,
    sets: ["1 2", "1 3"],
    stderr: saying(/cannot tell whether sets exist/),
  });
  await lab.publish({ ...first, stdout: first.stdout.replace(/^\d.*\n/gm, "") });
  expect(await lab.zone(lab.file, lab.servers(1, 2, 3))).toMatchObject({ sets: first.sets, stderr: "" });
});

test("the sets stay whatever the order of --server, without it, and past a stale modulus, until --afresh", async (context) => {
  const lab = await published(context, "--modulus", "3");
  const sets = ["1 2", "1 3", "2 3"];
  for (const flags of [lab.servers(3, 2, 1), []])
    expect(await lab.zone(lab.file, flags)).toMatchObject({
      sets,
      stderr: saying(/^.*sets from 2 on are kept.*\n$/),
    });
  const stale = lab.write("stale.yaml", {
    rloc: lab.address(9),
    decent: lab.decent,
    dncp: { key: "agree-secret" },
  });
  expect((await lab.zone(stale, "--modulus", "2")).sets).toEqual(sets);
  expect((await lab.zone(lab.file, "--modulus", "2")).sets).toEqual(sets.slice(0, 2));
  expect((await lab.zone(lab.file, lab.servers(3, 2, 1), "--afresh")).sets).toEqual(["2 3", "1 3"]);
});

test("each change to a set is reported, and a set's last server stays until another has joined", async (context) => {
  const lab = await published(context);
  const first = await lab.zone(lab.file, lab.servers(3, 4));
  expect(first).toMatchObject({
    sets: ["1 2 3 4", "3"],
    stderr: saying(/set 0 gains.*set 0 keeps.*set 1 loses/s),
  });
  await lab.publish(first);
  expect((await lab.zone(lab.file, lab.servers(3, 4))).sets).toEqual(["3 4", "3"]);
});

test("while DNS is down the state directory gives the sets, and where it lacks one nothing is printed", async (context) => {
  const lab = await published(context);
  const node = await lab.start(1, { decent: lab.decent });
  await node.end();
  await lab.stopDns();
  const grow = (...flags) => lab.zone(node.file, "--modulus", "3", lab.servers(1, 2, 3, 4), ...flags);
  expect(await grow()).toMatchObject({
    sets: ["1 2", "1 3", "2 4"],
    stderr: saying(/n1.state remembers them/),
  });
  rmSync(join(lab.directory, "n1.state/dns-1.ms.test.json"));
  expect(await grow()).toMatchObject({ status: 1, stdout: "", stderr: saying(/1.ms.test: .*--afresh/) });
  expect(await grow("--afresh")).toMatchObject({ status: 0, sets: ["1 2", "3 4", "1 2"] });
});

test("a wildcard record is taken for a set only where it names a Map-Server", async (context) => {
  const lab = new ZoneLab(context);
  const { stdout, ...first } = await lab.zone(lab.file);
  await lab.publish({
    ...first,
    stdout: `${stdout.replace(/^\d.*\n/gm, "")}*.ms.test. 1 IN A ${lab.address(7)}\n`,
  });
  expect(await lab.zone(lab.file, lab.servers(1, 2, 3))).toMatchObject({
    sets: ["1 2", "1 3"],
    stderr: saying(/every name under ms.test/),
  });
  expect((await lab.zone(lab.file, lab.servers(7, 1), "--modulus", "3")).sets).toEqual(["7", "7", "1 7"]);
});

test("new sets need --server where DNS cannot say which addresses are one server's", async (context) => {
  const lab = new ZoneLab(context);
  await lab.publish(await lab.zone(lab.file, "--server", `${lab.address(1)},2001:db8::1`));
  expect((await lab.zone(lab.file)).stdout.match(/AAAA +2001:db8::1/g)).toHaveLength(2);
  expect(await lab.zone(lab.file, "--modulus", "3")).toMatchObject({
    status: 2,
    stderr: saying(/give --server/),
  });
});

test("the serial rises under a clock in 1970, far ahead, and set right again", async (context) => {
  const [lab, clock] = [new ZoneLab(context), new FakeClock(context, BOOT)];
  const zone = () => execute([...clock.prefix, ...COMMAND, "zone", "-c", lab.file]);
  expect((await zone()).stderr).toMatch(/clock reads 1970.*secondary servers may ignore/);
  let last = await lab.zone(lab.file);
  for (const date of [BOOT, "2060-01-01", undefined, "2150-01-01"]) {
    await lab.publish(last);
    clock.set(date);
    const next = await zone();
    expect(serialIn(next.stdout)).toBeGreaterThan(serialIn(last.stdout));
    expect(serialIn(next.stdout)).toBeLessThan(2 ** 32);
    last = next;
  }
});
