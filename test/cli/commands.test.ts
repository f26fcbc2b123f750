import { createSocket } from "node:dgram";
import { once } from "node:events";
import { existsSync, mkdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { TOPICS } from "../../admin/topics.ts";
import { KEY, SITES } from "../support/peer.ts";
import {
  allRegistered,
  background,
  COMMAND,
  cli,
  cliJson,
  execute,
  jsonLines,
  Lab,
  locatorsAt,
  reserve,
} from "../support/processes.ts";
import { range } from "../support/tools.ts";

const fails = (status, pattern) => ({ status, stderr: expect.stringMatching(pattern) });

test.each([
  [["frobnicate"], /unknown command/],
  [["decode", "x", "-ks3cret"], /unknown option '-k'/],
  [["show", "everything"], /Allowed choices/],
  [["lig", "10.0.0.1"], /say whom to ask/],
  [["lig", "10.0.0.300", "--resolver", "127.0.0.1"], /is not an EID/],
  [["lig", "10.0.0.1", "--resolver", "192.0.2"], /--resolver: "192.0.2" is not an IP address/],
  [["hash", "10.0.0.1"], /--modulus/],
  [["hash", "10.0.0.1", "--modulus", "0"], /--modulus: .*from 1 to/],
  [["check", "-c", "/nonexistent.yaml"], /cannot read it: no such file/],
  [["decode", "package.json"], /not a pcap or pcapng file/],
  [["decode", "x", "--kye=s3cret"], /unknown option '--kye'/],
])("%j is bad usage", async (args, pattern) => {
  expect(await cli(...args)).toMatchObject({ ...fails(2, pattern), stdout: "" });
});

test.each(["push", "pull"])(
  "init writes a private, valid %s configuration and never overwrites one",
  async (mode) => {
    const file = join(new Lab().directory, "node.yaml");
    const { stdout } = await cli(
      "init",
      "-c",
      file,
      "--mode",
      mode,
      "--eid",
      "10.7.0.0/24",
      "--eid",
      "[7]2001:db8:1::/48",
    );
    const text = readFileSync(file, "utf8");
    expect(stdout).not.toContain(/key: "(\w+)"/.exec(text)[1]);
    expect(statSync(file).mode & 0o777).toBe(0o600);
    expect(await cli("check", "-c", file)).toMatchObject({
      status: 0,
      stderr: "",
      stdout: expect.stringContaining(`${mode} mode`),
    });
    expect(await cli("init", "-c", file)).toMatchObject(fails(1, /it exists/));
    expect(readFileSync(file, "utf8")).toBe(text);
  },
);

test("check --json gives each problem as an object", async () => {
  const { status, stdout } = await cli(
    "check",
    "--json",
    "-c",
    new Lab().write("bad.yaml", "rloc: 192.0.2\nmtu: 1\n"),
  );
  expect([status, jsonLines(stdout)]).toMatchObject([
    2,
    [
      { line: 1, path: "rloc" },
      { line: 2, path: "mtu" },
    ],
  ]);
});

test("zone deals servers out to the sets that hash names, and neither needs the keys", async () => {
  const sites = [{ name: "s", "key-env": "UNSET_KEY", prefixes: ["10.0.0.0/8"] }];
  const lab = new Lab();
  const file = lab.write("pull.yaml", {
    rloc: "192.0.2.1",
    sites,
    decent: { mode: "pull", domain: "MS.test.", modulus: 2, "dns-servers": `${lab.address(53)}:5353` },
  });
  const servers = ["192.0.2.1,2001:db8::1", "192.0.2.2", "192.0.2.3"].flatMap((each) => ["--server", each]);
  const records = await cliJson("zone", "-c", file, ...servers);
  expect(
    records.filter(({ name }) => /^\d/.test(name)).map(({ name, type, data }) => `${name} ${type} ${data}`),
  ).toEqual([
    "0.ms.test A 192.0.2.1",
    "0.ms.test AAAA 2001:db8::1",
    "0.ms.test A 192.0.2.2",
    "1.ms.test A 192.0.2.1",
    "1.ms.test AAAA 2001:db8::1",
    "1.ms.test A 192.0.2.3",
  ]);
  expect(await cliJson("hash", "[11]1.1.1.1", "-c", file)).toMatchObject([
    { string: "[11]1.1.1.1/32", name: "0.ms.test" },
  ]);
});

describe("a running node", () => {
  test("eid add and remove change what it registers, all or nothing", async () => {
    const lab = new Lab();
    const server = await lab.start(1, { sites: SITES });
    const xtr = await lab.start(2, { sites: SITES, eids: ["10.2.0.0/24"], "map-servers": [server.address] });
    const eid = (...args) => cli("eid", ...args, "-c", xtr.file);
    expect(await eid("add", "10.8.0.0/24", "11.0.0.0/8")).toMatchObject(
      fails(2, /11.0.0.0\/8 is under no site/),
    );
    expect(await eid("add", "10.9.0.0/24", "--ttl", "3", "--no-proxy-reply")).toMatchObject({ status: 0 });
    await allRegistered([xtr]);
    expect(await locatorsAt(server, "10.8.0.1")).toBe("");
    expect(await cliJson("lig", "10.9.0.1", "--resolver", server.address)).toMatchObject([
      { from: xtr.address, records: [{ ttl: 3, authoritative: true }] },
    ]);
    expect(await eid("add", "10.2.0.0/24")).toMatchObject(fails(1, /from the configuration already/));
    expect(await eid("remove", "10.8.0.0/24")).toMatchObject(fails(1, /does not register/));
    expect((await eid("remove", "10.2.0.0/24")).stdout).toMatch(/returns at a restart/);
    await expect.poll(() => locatorsAt(server, "10.2.0.1")).toBe("");
  });

  test("lig -c goes through its ITR and map-cache, and no view shows a key", async () => {
    const lab = new Lab();
    const { file, address } = await lab.start(1, { sites: SITES, eids: ["10.1.0.0/24"] });
    const itr = await lab.start(2, { "map-resolvers": address });
    await expect.poll(() => locatorsAt({ address }, "10.1.0.1")).toBe(address);
    expect((await cli("lig", "self", "-c", file)).stdout).toMatch(
      /for 10.1.0.0\/32 from .* ms\n10.1.0.0\/24/,
    );
    expect((await cli("lig", "10.1.0.6", "-c", itr.file)).stdout).toMatch(/^Map-Reply for/);
    expect((await cli("lig", "10.1.0.7", "-c", itr.file)).stdout).toMatch(/from the map-cache/);
    expect(await cliJson("show", "cache", "-c", file)).toMatchObject([{ eid: "10.1.0.0/24" }]);
    for (const topic of Object.keys(TOPICS)) {
      const { status, stdout } = await cli("show", topic, "-c", file);
      expect([topic, status]).toEqual([
        topic,
        [
          "peers",
          "hosts",
          "members",
          "sets",
          "sync",
          "agreement",
          "nerd",
          "subscribers",
          "subscriptions",
        ].includes(topic)
          ? 2
          : 0,
      ]);
      expect(stdout).not.toContain(KEY);
    }
  });

  test("a long table streams whole, from a state directory too deep for a socket's path", async () => {
    const lab = new Lab();
    const eids = range(6000).map((n) => `10.${n >> 8}.${n & 255}.0/24`);
    const { file, address } = await lab.start(1, { sites: SITES, eids, "state-dir": "deep/".repeat(30) });
    await expect.poll(() => locatorsAt({ address }, eids.at(-1))).toBe(address);
    expect((await cliJson("show", "mappings", "-c", file)).map(({ eid }) => eid)).toEqual(eids);
    expect((await cli("show", "mappings", "-c", file)).stdout.split("\n")).toHaveLength(6002);
  });

  test("it works over IPv6 too", async () => {
    await reserve("::1");
    const lab = new Lab();
    await lab.run(lab.write("six.yaml", { rloc: "::1", sites: SITES, eids: ["10.1.0.0/24"] }));
    await expect.poll(() => locatorsAt({ address: "::1" }, "10.1.0.1")).toBe("::1");
  });
});

describe("what stops a start", () => {
  test("a port in use is an error in the file", async () => {
    const lab = new Lab();
    const squatter = createSocket("udp4").bind(4342, lab.address(2));
    onTestFinished(() => squatter.close());
    await once(squatter, "listening");
    const file = lab.write("node.yaml", { rloc: [lab.address(1), lab.address(2)] });
    expect(await cli("run", "-c", file)).toMatchObject(
      fails(2, /node.yaml:3:5 rloc\[1\]: UDP port 4342 .* already in use; stop/),
    );
    expect(await cli("show", "-c", file)).toMatchObject(fails(1, /no node is running/));
    expect(await cli("lig", "10.0.0.1", "--resolver", lab.address(2), "--count", "1")).toMatchObject(
      fails(1, /no answer/),
    );
  });

  test("a state directory serves one node, and is private to its owner", async () => {
    const lab = new Lab();
    const first = await lab.start(1, {});
    const file = lab.write("second.yaml", { rloc: lab.address(2), "state-dir": "n1.state" });
    expect(await cli("run", "-c", file)).toMatchObject(fails(2, /state-dir: .*another node is running/));
    expect(await first.show("status")).toHaveLength(1);
    const modes = ["", "control.sock", "identity.json"].map(
      (name) => statSync(join(lab.directory, "n1.state", name)).mode & 0o777,
    );
    expect(modes).toEqual([0o700, 0o600, 0o600]);
  });

  test.each([
    ['{"format":1,"da', /is damaged/],
    ['{"format":1,"data":{"x":5}}', /is damaged/],
    ['{"format":99}', /upgrade/],
  ])("the state file %s is reported and left alone", async (content, pattern) => {
    const lab = new Lab();
    mkdirSync(join(lab.directory, "node.state"));
    const state = join(lab.directory, "node.state", "nonces.json");
    writeFileSync(state, content);
    expect(await cli("run", "-c", lab.write("node.yaml", { rloc: lab.address(1) }))).toMatchObject(
      fails(1, pattern),
    );
    expect(readFileSync(state, "utf8")).toBe(content);
  });
});

test("demo --keep stays up for the commands that it suggests, and cleans up", async () => {
  const demo = background([...COMMAND, "demo", "--keep"]);
  await demo.waitFor(/show registrations -c \S+\n/);
  const suggested = [...demo.output.matchAll(/^ {2}lisp-decent (.*)/gm)].map(([, line]) => line.split(" "));
  expect(suggested).toHaveLength(3);
  for (const args of suggested) expect(await execute([...COMMAND, ...args])).toMatchObject({ status: 0 });
  expect(await demo.end("SIGINT")).toBe(0);
  expect(existsSync(suggested[0].at(-1))).toBe(false);
});
