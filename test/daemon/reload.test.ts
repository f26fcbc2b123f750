import { chmodSync, mkdirSync, readdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { SITES } from "../support/peer.ts";
import { allRegistered, cli, cliJson, Lab, locatorsAt } from "../support/processes.ts";

const rewrite = (lab, host, settings) => lab.write(`n${host}.yaml`, { rloc: lab.address(host), ...settings });
const statusOf = (url) =>
  fetch(url).then(
    ({ status }) => status,
    () => "closed",
  );

test("reload and SIGHUP apply the file, and a bad one changes nothing and says why", async () => {
  const lab = new Lab();
  const node = await lab.start(1, { sites: SITES, eids: "10.1.0.0/24" });
  rewrite(lab, 1, { sites: SITES, eids: "10.2.0.0/24" });
  expect(await cli("reload", "-c", node.file)).toMatchObject({
    status: 0,
    stdout: `Reloaded ${node.file}.\n`,
  });
  const held = async () => (await node.show("mappings")).map(({ eid }) => eid);
  await expect.poll(held).toEqual(["10.2.0.0/24"]);

  rewrite(lab, 1, { sites: SITES, eids: ["10.3.0.0/24", "10.4.0.7/24"] });
  expect(await cli("reload", "-c", node.file)).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(
      /n1\.yaml:\d+:5 eids\[1\]: 10\.4\.0\.7\/24 has host bits set.*\nThe node keeps/,
    ),
  });
  expect(await cli("doctor", "-c", node.file)).toMatchObject({
    status: 1,
    stdout: expect.stringContaining("refused at the last reload"),
  });
  lab.write("n1.yaml", "rloc: [");
  node.signal("SIGHUP");
  await node.waitFor(/n1\.yaml:1:\d+: .*\n.*not reloaded/);
  expect(await locatorsAt(node, "10.2.0.9")).toBe(node.address);

  rewrite(lab, 1, { sites: SITES, eids: "10.3.0.0/24" });
  node.signal("SIGHUP");
  await expect.poll(held).toEqual(["10.3.0.0/24"]);
  expect((await cli("doctor", "-c", node.file)).status).toBe(0);
  expect(await node.end()).toBe(0);
});

test("the status listener opens, moves and closes, and stays where the new port is taken", async () => {
  const lab = new Lab();
  const [node, other] = [await lab.start(1, {}), await lab.start(2, { http: lab.address(2) })];
  const reload = async (http) => (await cli("reload", "-c", rewrite(lab, 1, { http }))).stderr;
  const statuses = () =>
    Promise.all([8342, 8400].map((port) => statusOf(`http://${node.address}:${port}/healthz`)));
  expect([await reload(node.address), await statuses()]).toEqual(["", [200, "closed"]]);
  expect(await reload(other.address)).toMatch(/http: cannot listen on .*in use/);
  expect(await (await fetch(`http://${node.address}:8342/metrics`)).text()).toContain(
    "lisp_decent_reload_failed 1",
  );
  expect([await reload(`${node.address}:8400`), await statuses()]).toEqual(["", ["closed", 200]]);
  expect([await reload(undefined), await statuses()]).toEqual(["", ["closed", "closed"]]);
});

test("a key file is read again, and lig shows a protected answer", async () => {
  const lab = new Lab();
  const keyFile = lab.write("lookup.key", "first\n");
  const node = await lab.start(1, {
    sites: SITES,
    eids: "10.1.0.0/24",
    "lisp-sec": { "key-file": keyFile, mode: "require" },
  });
  await allRegistered([node]);
  const lig = (...flags) => cli("lig", "10.1.0.9", "--resolver", node.address, ...flags);
  expect((await lig("--key-file", keyFile)).stdout).toMatch(/ms, authenticated\n10\.1\.0\.0\/24/);
  expect(await lig("--count", "1")).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("LISP-SEC (--key)"),
  });
  expect((await lig("--key-id", "1")).status).toBe(2);
  expect((await cli("show", "-c", node.file)).stdout).toMatch(/^lisp-sec +require$/m);
  lab.write("lookup.key", "second\n");
  expect((await cliJson("reload", "-c", node.file))[0]).toEqual({
    reloaded: true,
    file: node.file,
    problems: [],
  });
  expect((await lig("--key", "first", "--count", "1")).status).toBe(1);
  expect((await cliJson("lig", "10.1.0.9", "--resolver", node.address, "--key", "second"))[0].protected).toBe(
    true,
  );
});

test("DNCP's key is rotated, and a node that keeps the old one is put out", async () => {
  const lab = new Lab();
  const settings = (ids) => ({
    dncp: {
      keys: ids.map((id) => ({ key: `agree-${id}`, "key-id": id })),
      peers: [1, 2, 3].map((host) => lab.address(host)),
    },
  });
  const nodes = await Promise.all([1, 2, 3].map((host) => lab.start(host, settings([1]))));
  const counts = () => Promise.all(nodes.map(async (node) => (await node.show("agreement")).length));
  await expect.poll(counts).toEqual([3, 3, 3]);
  for (const ids of [[1, 2], [2, 1], [2]])
    for (const host of [1, 2])
      expect((await cli("reload", "-c", rewrite(lab, host, settings(ids)))).status).toBe(0);
  await expect.poll(counts).toEqual([2, 2, 1]);
});

test("the state directory and all in it are its owner's alone", async () => {
  const lab = new Lab();
  const make = (name, mode, ...files) => {
    const path = join(lab.directory, name);
    mkdirSync(path);
    chmodSync(path, mode);
    for (const file of files) writeFileSync(join(path, file), "");
    return path;
  };
  const modeOf = (...path) => statSync(join(...path)).mode & 0o777;
  const [own, shared] = [make("n1.state", 0o777), make("n2.state", 0o755, "notes.txt")];
  await allRegistered([await lab.start(1, { sites: SITES, eids: "10.1.0.0/24" })]);
  expect(modeOf(own)).toBe(0o700);
  expect(readdirSync(own).map((name) => [name, modeOf(own, name)])).toEqual([
    ["control.sock", 0o600],
    ["identity.json", 0o600],
    ["nonces.json", 0o600],
    ["registrants-core.json", 0o600],
  ]);
  expect((await lab.start(2, {})).output).toContain("other users can list this directory");
  expect(modeOf(shared)).toBe(0o755);
  make("n3.state", 0o777, "notes.txt");
  expect(await cli("run", "-c", rewrite(lab, 3, {}))).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("other users can write to it"),
  });
});
