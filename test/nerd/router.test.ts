// @module-tag slow
// @module-tag runtime
import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { SITES } from "../support/peer.ts";
import { allRegistered, background, cli, cliJson, Lab, locatorsAt } from "../support/processes.ts";
import { range } from "../support/tools.ts";
import { expectNerd, mockSource, NAME, nginxCommand, Pki } from "./support.ts";

const rowsOf = (version) => ["10.1.0.0/24,192.0.2.1", `10.2.0.0/24,192.0.2.${version % 200}`];
const many = (count) => range(count).map((n) => `10.${n >> 8}.${n & 255}.0/24,192.0.2.1`);
const problem = (pattern) => expect.stringMatching(pattern);

async function setUp(context, ...names) {
  const [pki, lab, source] = [new Pki(context, ...names), new Lab(), await mockSource()];
  const database = (more) => ({
    name: NAME,
    sources: source.url,
    anchor: pki.anchor,
    poll: "100ms",
    ...more,
  });
  const start = (more, host = 1, serve) => lab.start(host, { nerd: { databases: [database(more)], serve } });
  return { pki, lab, source, database, start, stored: join(lab.directory, "n1.state/nerd", NAME) };
}

async function locatorOf(node, eid) {
  return (await cliJson("lig", eid, "-c", node.file))[0].records[0].locators[0]?.address;
}

test("a router follows three versions from nginx, over HTTPS and compressed, and serves a peer", async (context) => {
  const { pki, lab, database, start } = await setUp(context);
  const web = lab.address(80);
  pki.issue("web", { name: "web", extension: `subjectAltName=IP:${web}` });
  await pki.release(1, rowsOf(1));
  const tls = `listen ${web}:8443 ssl; ssl_certificate web.pem; ssl_certificate_key web.key;`;
  const redirect = `listen ${web}:8080; if ($scheme = http) { return 301 https://${web}:8443$uri; }`;
  const nginx = background(nginxCommand(context, pki, tls + redirect));
  const sources = `http://${web}:8080`;
  await expectNerd(await start({ sources }, 9), { problem: problem(/certificate/) });
  const file = lab.write("n1.yaml", {
    rloc: lab.address(1),
    nerd: { databases: [database({ sources })], serve: lab.address(1) },
  });
  const node = await lab.run(file, lab.address(1), ["env", `NODE_EXTRA_CA_CERTS=${pki.anchor}`]);
  for (const version of [1, 2, 3]) {
    if (version > 1) await pki.release(version, rowsOf(version));
    await expectNerd(node, { version, entries: 2, source: `${sources}/` });
    expect(await locatorOf(node, "10.2.0.9")).toBe(`192.0.2.${version}`);
  }
  expect(readFileSync(pki.path("access.log"), "utf8").match(/^https.*(entiredb|changes).*/gm)).toEqual(
    ["entiredb", "changes/1", "changes/2"].map((path) => `https /${NAME}/current/${path} 200 gzip`),
  );
  await nginx.end();
  const peer = await start({ sources: [sources, `http://${node.address}:8343`] }, 2);
  await expectNerd(peer, {
    version: 3,
    source: `http://${node.address}:8343/`,
    problem: problem(/ECONNREFUSED/),
  });
  expect((await cli("show", "nerd", "-c", peer.file)).stdout).toMatch(
    /VERSION.*\nnerd.example.net +0 +3 +2 +\d+s/,
  );
  expect(await node.end()).toBe(0);
  expect(await locatorOf(await lab.run(file), "10.2.0.9")).toBe("192.0.2.3");
});

test("each bad update is refused with its reason, and the last good version stays", async (context) => {
  const { pki, source, start, stored } = await setUp(context, "other.example.net");
  source.offer(5, await pki.file(5, rowsOf(5)));
  const node = await start({ "max-changes": 3, "max-megabytes": 1 });
  await expectNerd(node, { version: 5 });
  const good = await pki.file(6, rowsOf(6));
  const bomb = (_, response) =>
    response.writeHead(200, { "content-encoding": "gzip" }).end(gzipSync(Buffer.alloc(2e6)));
  const loop = ({ url }, response) => response.writeHead(302, { location: url }).end();
  const cases = [
    [6, Buffer.from(good.with(-1, 99)), /does not match its signature/],
    [6, good.subarray(0, -3), /truncated/],
    [6, await new Pki(context).file(6, rowsOf(6)), /configured anchor/],
    [6, await pki.file(6, rowsOf(6), { name: "other.example.net" }), /is the database other/],
    [6, await pki.file(4, rowsOf(4)), /version 4, which is not after 5/],
    [6, await pki.file(6, rowsOf(6), { since: [4, rowsOf(4)] }), /updates version 4/],
    [4, good, /goes back from 5/],
    ["<html>", good, /does not hold a version/],
    [6, bomb, /raise max-megabytes/],
    [6, "", /inside the header/],
    [6, Buffer.alloc(2e6), /raise max-megabytes/],
    [6, loop, /more than 5 redirects/],
    [7, await pki.file(7, many(2)), /changes 4 entries, and the limit is 3/],
  ];
  for (const [version, file, reason] of cases) {
    source.offer(version, file);
    await expectNerd(node, { version: 5, entries: 2, problem: problem(reason) });
  }
  expect(await locatorOf(node, "10.2.0.9")).toBe("192.0.2.5");
  source.offer(8, await pki.file(8, rowsOf(8)), { "current/changes/5": "rubbish" });
  await expectNerd(node, { version: 8 });
  await expect.poll(() => readdirSync(stored)).toEqual(["8.entiredb", "manifest.json"]);
});

test("after kill -9 in mid-download the old version is in use, and the download resumes", async (context) => {
  const { pki, source, start, stored } = await setUp(context);
  source.offer(1, await pki.file(1, many(500)));
  const node = await start();
  await expectNerd(node, { version: 1 });
  const next = await pki.file(2, many(600));
  source.offer(2, (_, response) => response.writeHead(200).write(next.subarray(0, 5000)));
  const part = join(stored, "2-current-entiredb.part");
  await expect.poll(() => statSync(part, { throwIfNoEntry: false })?.size).toBe(5000);
  await node.end("SIGKILL");
  source.files = {};
  const again = await start();
  expect(await again.show("nerd")).toMatchObject([{ version: 1, entries: 500 }]);
  const ranges = [];
  source.offer(2, ({ headers }, response) => {
    const from = Number(/\d+/.exec(headers.range));
    // The first attempt breaks off too.
    if (ranges.push(from) > 1) response.writeHead(206).end(next.subarray(from));
    else response.writeHead(206).write(next.subarray(from, 7000));
    if (ranges.length === 1)
      void expect
        .poll(() => statSync(part).size)
        .toBe(7000)
        .then(() => response.destroy());
  });
  await expectNerd(again, { version: 2, entries: 600 });
  expect(ranges).toEqual([5000, 7000]);
});

test("§4.2: the version wraps, by a change file or without one", async (context) => {
  const { pki, source, start } = await setUp(context);
  const last = 2 ** 32 - 1;
  const other = await mockSource();
  for (const each of [source, other]) each.offer(last, await pki.file(last, rowsOf(1)));
  const nodes = [await start(), await start({ sources: other.url }, 2)];
  for (const node of nodes) await expectNerd(node, { version: last });
  const changes = await pki.file(0, rowsOf(2), { since: [last, rowsOf(1)] });
  source.offer(0, undefined, { [`current/changes/${last}`]: changes });
  other.offer(0, await pki.file(0, rowsOf(2)));
  for (const node of nodes) await expectNerd(node, { version: 0 });
});

test("a copy that is damaged on disk, or whose signer is revoked, is fetched afresh", async (context) => {
  const { pki, source, start, stored } = await setUp(context);
  const [crl, first] = [pki.crl(), await pki.file(9, rowsOf(9))];
  source.offer(9, first);
  let node = await start({ crl });
  await expectNerd(node, { version: 9 });
  await node.end();
  writeFileSync(join(stored, "9.entiredb"), first.with(-1, 99));
  source.offer(8, await pki.file(8, rowsOf(8)));
  node = await start({ crl });
  await expectNerd(node, { problem: problem(/9.entiredb is not used.*goes back from 9/) });
  source.offer(9, first);
  await expectNerd(node, { version: 9 });
  pki.crl(NAME);
  await expectNerd(node, { problem: problem(/is revoked/) });
  expect(await locatorOf(node, "10.2.0.9")).toBeUndefined();
  source.offer(3, await pki.file(3, rowsOf(3), { id: pki.issue("fresh") }));
  await expectNerd(node, { version: 3 });
});

test("databases merge by instance, conflicts are reported, and live mappings come first", async (context) => {
  const contents = {
    "a.test": ["10.1.0.0/24,192.0.2.1", "10.2.0.0/16,192.0.2.1", "10.3.0.0/24,192.0.2.3"],
    "b.test": ["10.2.0.0/16,192.0.2.2", "10.2.5.0/24,192.0.2.5", "10.3.0.0/24,192.0.2.3"],
    "c.test": ["10.2.0.0/16,192.0.2.7"],
  };
  const { pki, lab, database } = await setUp(context, ...Object.keys(contents));
  const databases = [];
  for (const [name, rows] of Object.entries(contents)) {
    const source = await mockSource(name);
    source.offer(1, await pki.file(1, rows, { name }));
    databases.push(database({ name, sources: source.url, instance: name === "c.test" ? 7 : 0 }));
  }
  const node = await lab.start(1, {
    sites: SITES,
    eids: ["10.1.0.0/24", "10.9.0.0/24"],
    nerd: { databases },
  });
  await allRegistered([node]);
  await expectNerd(node, { conflicts: 1 }, { conflicts: 1 }, { version: 1, conflicts: 0 });
  await node.waitFor(/"winner":"a.test","loser":"b.test","count":1,"first":"10.2.0.0\/16"/);
  const found = [];
  for (const eid of ["10.2.0.1", "10.2.5.1", "[7]10.2.5.1", "10.9.0.1", "10.1.0.1", "10.1.0.1"])
    found.push(await locatorOf(node, eid));
  expect(found).toEqual(["192.0.2.1", "192.0.2.5", "192.0.2.7", node.address, node.address, node.address]);
  expect((await cli("explain", "10.2.5.1", "-c", node.file)).stdout).toMatch(
    /NERD +10.2.5.0\/24 at .* from b.test/,
  );
  expect(await locatorsAt(node, "10.2.0.1")).toBe("");
});

test("check names each fault of the block", async () => {
  const databases = [{ name: NAME, sources: "ftp://192.0.2.1/", anchor: "absent.pem" }, { name: NAME }];
  const file = new Lab().write("node.yaml", { rloc: "127.0.0.1", nerd: { databases } });
  const { status, stderr } = await cli("check", "-c", file);
  expect(status).toBe(2);
  for (const fault of [
    /sources.*HTTP or HTTPS/,
    /anchor: cannot read/,
    /given twice/,
    /\[1\].sources: this is missing/,
  ])
    expect(stderr).toMatch(fault);
});

test("a reload takes a new source, limit or anchor at once, and refuses an anchor that is none", async (context) => {
  const { pki, lab, source, database, start } = await setUp(context);
  source.offer(1, await pki.file(1, rowsOf(1)));
  const node = await start({ poll: "1h" });
  await expectNerd(node, { version: 1 });
  const other = await mockSource();
  other.offer(2, await pki.file(2, rowsOf(2)));
  const reload = (more) =>
    cli(
      "reload",
      "-c",
      lab.write("n1.yaml", {
        rloc: node.address,
        nerd: { databases: [database({ poll: "1h", sources: other.url, ...more })] },
      }),
    );
  expect(await reload({ anchor: pki.write("no certificate") })).toMatchObject({
    status: 2,
    stderr: problem(/nerd.databases/),
  });
  expect(other.requests).toEqual([]);
  expect((await reload()).status).toBe(0);
  await expectNerd(node, { version: 2, source: other.url });

  other.offer(3, await pki.file(3, many(9)));
  await reload({ "max-changes": 3 });
  await expectNerd(node, { version: 2, problem: problem(/max-changes/) });
  await reload();
  await expectNerd(node, { version: 3 });

  await reload({ anchor: new Pki(context).anchor });
  await expectNerd(node, { problem: problem(/does not lead to a configured anchor/) });
  expect((await node.show("nerd"))[0].entries).toBeUndefined();
  await reload();
  await expectNerd(node, { version: 3, entries: 9 });
});
