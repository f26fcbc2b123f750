// Real processes under a clock that starts in 1970, or steps.

import { once } from "node:events";
import { appendFileSync, readFileSync } from "node:fs";
import { createServer } from "node:https";
import { expect, onTestFinished, test } from "vitest";
import { BOOT, FakeClock } from "../support/fake-clock.ts";
import { COMMAND, cli, cliJson, execute, Lab } from "../support/processes.ts";
import { expectNerd, mockSource, NAME, Pki } from "./support.ts";

const ROWS = ["10.1.0.0/24,192.0.2.1"];
const SINCE_2019 = "-startdate 20190101000000Z -enddate 20900101000000Z";
const saying = (pattern) => expect.stringMatching(pattern);

async function setUp(context, date) {
  const [pki, lab, source] = [new Pki(context), new Lab(), await mockSource()];
  const clock = new FakeClock(context, date);
  const start = (more, settings) => {
    const databases = [{ name: NAME, sources: source.url, anchor: pki.anchor, poll: "100ms", ...more }];
    const file = lab.write("n1.yaml", { rloc: lab.address(1), nerd: { databases }, ...settings });
    return lab.run(file, lab.address(1), [...clock.prefix, `NODE_EXTRA_CA_CERTS=${pki.anchor}`]);
  };
  source.offer(1, await pki.file(1, ROWS));
  return { pki, lab, source, clock, start };
}

test("after a boot in 1970 the stored copy is used, doctor names the clock, and setting it brings the update", async (context) => {
  const { pki, source, clock, start } = await setUp(context);
  const crl = pki.crl();
  let node = await start({ crl });
  await expectNerd(node, { version: 1 });
  await node.end();
  source.offer(2, await pki.file(2, ROWS));
  clock.set(BOOT);
  node = await start({ crl });
  await expectNerd(node, { version: 1, entries: 1, problem: saying(/not valid until.*clock read 1970/) });
  expect((await node.show("nerd"))[0].age).toBeUndefined();
  expect((await cliJson("lig", "10.1.0.9", "-c", node.file))[0].records[0].locators).toHaveLength(1);
  expect((await cli("doctor", "-c", node.file)).stdout).toMatch(
    /^problem \(clock\) this node: .* reads 1970/,
  );
  clock.set();
  await expectNerd(node, { version: 2 });
  await expect.poll(async () => (await cli("doctor", "-c", node.file)).status).toBe(0);
});

test("a step brings a poll at once, and moves no age; the start time follows the clock", async (context) => {
  const { lab, source, clock, start } = await setUp(context);
  const http = `${lab.address(1)}:8342`;
  const node = await start({ poll: "1h" }, { http });
  await expectNerd(node, { version: 1, checked: expect.any(Number) });
  source.files = {};
  clock.set("2080-01-01");
  await expectNerd(node, { version: 1, problem: saying(/404/) });
  const [{ age, checked }] = await node.show("nerd");
  const [{ uptime }] = await node.show("status");
  expect(Math.max(age, checked)).toBeLessThanOrEqual(uptime + 1);
  const [, started] = /^process_start_time_seconds (\d+)/m.exec(
    await (await fetch(`http://${http}/metrics`)).text(),
  );
  expect(Number(started)).toBeGreaterThan(Date.UTC(2079, 0) / 1000);
});

test("a clock set back revives neither an expired signer nor an old CRL, even after a restart", async (context) => {
  const { pki, source, clock, start } = await setUp(context);
  const extension = "basicConstraints=critical,CA:true";
  const by = pki.issue("old-ca", { name: "old-ca", dates: SINCE_2019, extension });
  const anchor = pki.path("old-ca.pem");
  const lasting = pki.issue("lasting", { by, dates: SINCE_2019 });
  const expired = pki.issue("expired", { by, dates: "-startdate 20190101000000Z -enddate 20210101000000Z" });
  pki.ca("-gencrl -crl_lastupdate 20200101000000Z -crl_nextupdate 20210101000000Z -out old.crl", by);
  source.offer(1, await pki.file(1, ROWS, { id: lasting }));
  let node = await start({ anchor });
  await expectNerd(node, { version: 1 });
  await node.end();
  clock.set("2020-06-01");
  source.offer(2, await pki.file(2, ROWS, { id: expired }));
  node = await start({ anchor });
  await expectNerd(node, { version: 1, problem: saying(/expired on .* 2021.*2020-06-01, which is behind/) });
  await node.end();
  source.offer(2, await pki.file(2, ROWS, { id: lasting }));
  await expectNerd(await start({ anchor, crl: pki.path("old.crl") }), {
    problem: saying(/CRL .* out of date.* behind/),
  });
});

test("a clock far ahead is named, and leaves nothing behind once it is corrected", async (context) => {
  const { clock, start } = await setUp(context, "2099-01-01");
  let node = await start();
  await expectNerd(node, { problem: saying(/expired on .*clock read 2099/) });
  await node.end();
  clock.set();
  node = await start();
  await expectNerd(node, { version: 1 });
  expect(await cli("doctor", "-c", node.file)).toMatchObject({ status: 0 });
});

test("an HTTPS source that fails for its dates is put down to the clock", async (context) => {
  const { pki, start } = await setUp(context, BOOT);
  pki.issue("web", { name: "web", extension: "subjectAltName=IP:127.0.0.1" });
  const [cert, key] = ["web.pem", "web.key"].map((name) => readFileSync(pki.path(name)));
  const server = createServer({ cert, key }).listen(0, "127.0.0.1");
  await once(server, "listening");
  onTestFinished(() => server.close().closeAllConnections());
  const node = await start({ sources: `https://127.0.0.1:${server.address().port}/` });
  await expectNerd(node, { problem: saying(/server's certificate is not valid yet.*clock reads 1970/) });
});

test("no authority is made under a clock that is not set", async (context) => {
  const { prefix } = new FakeClock(context, BOOT);
  const command = [...prefix, ...COMMAND, "nerd", "authority", "--name", NAME, "-o", new Lab().directory];
  expect(await execute(command)).toMatchObject({ status: 1, stderr: saying(/clock reads 1970/) });
});

test("a signer's dates do not hide that its issuer is revoked", async (context) => {
  const pki = new Pki(context);
  const by = pki.issue("mid", { name: "mid", extension: "basicConstraints=critical,CA:true" });
  const id = pki.issue("old", { by, dates: "-startdate 20190101000000Z -enddate 20210101000000Z" });
  appendFileSync(pki.path("old.pem"), readFileSync(pki.path("mid.pem")));
  const file = pki.write(await pki.file(1, ROWS, { id }));
  const { stderr } = await cli("nerd", "verify", file, "--anchor", pki.anchor, "--crl", pki.crl(by));
  expect(stderr).toMatch(/"CN=mid" is revoked/);
});
