// @module-tag slow
import { cpSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { allRegistered, background, cli, cliJson, Lab, locatorsAt, reserve } from "../support/processes.ts";
import { need, ROOT } from "../support/tools.ts";

/** Runs every node of an example, and its DNS server if it has one. Returns the nodes by name. */
async function runExample(context, name) {
  const lab = new Lab();
  cpSync(join(ROOT, "examples", name), lab.directory, {
    recursive: true,
    filter: (path) => !path.endsWith(".state"),
  });
  const files = readdirSync(lab.directory);
  const configurations = files.filter((file) => file.endsWith(".yaml"));
  // Each example has a /24 to itself.
  const [network] = /\b127\.0\.\d+\./.exec(readFileSync(join(lab.directory, configurations[0]), "utf8"));
  await reserve(`${network}1`);
  if (files.includes("dnsmasq.conf")) {
    await background([need(context, "dnsmasq"), "-d", "-C", join(lab.directory, "dnsmasq.conf")]).waitFor(
      /started/,
    );
  }
  const nodes = {};
  for (const file of configurations) {
    const node = await lab.run(join(lab.directory, file));
    node.address = (await node.show("status"))[0].rlocs[0];
    nodes[file.replace(".yaml", "")] = node;
  }
  await allRegistered(Object.values(nodes));
  return nodes;
}

test.for(["push", "pull", "underlay"])("%s", async (name, context) => {
  const { a, c } = await runExample(context, name);
  await expect.poll(() => locatorsAt(a, "10.3.0.1")).toBe(c.address);
  await expect.poll(() => locatorsAt(c, "10.1.0.1")).toBe(a.address);
});

test("plain", async (context) => {
  const nodes = await runExample(context, "plain");
  expect(await locatorsAt(nodes["map-server"], "10.2.0.1")).toBe(nodes.xtr.address);
});

test("every example is run here", () => {
  const folders = readdirSync(join(ROOT, "examples")).filter((name) => name !== "README.md");
  const source = readFileSync(new URL(import.meta.url), "utf8");
  expect(folders.filter((name) => !source.includes(`"${name}"`))).toEqual([]);
});

test.for(["layers", "layers-pull"])("%s: Figure 2 of RFC 9962 as nine processes", async (name, context) => {
  const { a, b, c, i, j, k, x, y, z } = await runExample(context, name);
  for (const node of [i, j, k]) await expect.poll(() => locatorsAt(node, "10.12.0.1")).toBe(j.address);
  for (const node of [x, y, z]) await expect.poll(() => locatorsAt(node, "10.23.0.1")).toBe(z.address);
  for (const node of [a, b, c, x, y, z]) expect(await locatorsAt(node, "10.12.0.1")).toBe("");
  for (const node of [a, b, c, i, j, k]) expect(await locatorsAt(node, "10.23.0.1")).toBe("");
  for (const node of [a, b, c]) {
    expect(await locatorsAt(node, "233.252.2.2")).toBe(`rle(${i.address}, ${j.address}, ${k.address})`);
  }
  for (const node of [a, b, c]) await node.end("SIGKILL");
  expect(await cli("eid", "add", "10.99.0.0/24", "-c", k.file)).toMatchObject({ status: 0 });
  await expect.poll(() => locatorsAt(i, "10.99.0.1")).toBe(k.address);
  expect(await cliJson("explain", "10.99.0.1", "-c", i.file)).toMatchObject([
    {
      layer: "layer-1",
      site: { name: "hosts" },
      entries: [{ origin: "registered", from: [k.address] }],
      decision: "proxy-reply",
    },
  ]);
});

test("explain gives the hashed string, the set and the decision", async (context) => {
  const { a, c } = await runExample(context, "pull");
  const [{ index }] = await cliJson("hash", "10.3.0.1", "-c", a.file);
  const [holder, other] = index === 0 ? [a, c] : [c, a];
  const { stdout } = await cli("explain", "10.3.0.1", "-c", other.file);
  expect(stdout).toMatch(
    /Site +campus, by 10.0.0.0\/8\nHashed string +\[0\]10.3.0.0\/24\nSet +\d \(\d.map-server.example\)/,
  );
  expect(stdout).toMatch(new RegExp(`Decision +forward: .*${holder.address}`));
  expect((await cli("explain", "10.3.0.1", "-c", holder.file)).stdout).toMatch(
    /Store \(registered\) +10.3.0.0\/24 at .*\nDecision +proxy-reply/,
  );
  expect(await cliJson("explain", "11.0.0.1", "-c", a.file)).toMatchObject([
    { decision: "negative-reply", reason: "it is under no site" },
  ]);
});

test("outsider", async (context) => {
  const { a, b, xtr } = await runExample(context, "outsider");
  expect(await locatorsAt(b, "10.9.0.1")).toBe(xtr.address);
  expect(await locatorsAt(xtr, "233.252.1.1")).toBe(`rle(${a.address}, ${b.address})`);
});

test("pubsub", async (context) => {
  const { a, b, itr } = await runExample(context, "pubsub");
  const cached = async () =>
    (await itr.show("cache")).find(({ eid }) => eid === "10.9.0.1/32")?.locators[0].address;
  await expect.poll(() => itr.show("subscriptions")).toHaveLength(1);
  for (const node of [a, b]) {
    await cli("eid", "add", "10.9.0.1", "-c", node.file);
    await expect.poll(cached).toBe(node.address);
  }
  await expect.poll(() => a.show("eids")).toEqual([]);
  expect(await cliJson("show", "subscribers", "-c", a.file)).toMatchObject([
    { eid: "10.0.0.0/8", to: [`${itr.address}:4342`] },
  ]);
});

test("receivers", async (context) => {
  const { a, b, c } = await runExample(context, "receivers");
  await expect
    .poll(() => locatorsAt(a, "(10.0.0.1, 232.1.1.1)"))
    .toBe(`rle(${a.address}, ${b.address}, ${c.address})`);
  await expect.poll(() => locatorsAt(c, "(10.0.0.2, 232.1.1.1)")).toBe(`rle(${a.address}, ${b.address})`);
});

test("scsp: the far server of a line answers, and again after it has lost everything", async (context) => {
  const { a, c, xtr } = await runExample(context, "scsp");
  await expect.poll(() => locatorsAt(c, "10.9.0.1")).toBe(xtr.address);
  for (const node of [xtr, a, c]) await node.end("SIGKILL");
  rmSync(c.file.replace(/\.yaml$/, ".state"), { recursive: true });
  expect(await locatorsAt(await new Lab().run(c.file, c.address), "10.9.0.1")).toBe(xtr.address);
  await expect
    .poll(async () => (await cli("show", "sync", "-c", c.file)).stdout)
    .toMatch(
      /^PEER +HELLO +ALIGNMENT +PROGRESS .*\n127.0.11.2 +bidirectional +aligned +32\/32 +1 +0 +0 +1 +-\n$/,
    );
});

test("dncp", { tags: "runtime" }, async (context) => {
  const { a, c } = await runExample(context, "dncp");
  await expect.poll(() => a.show("agreement")).toHaveLength(3);
  expect((await cli("reshard", "--modulus", "3", "-c", a.file)).stdout).toMatch(
    /2 to 3: done, 3 of 3 ready\n$/,
  );
  expect([await c.show("status"), await locatorsAt(a, "10.3.0.1")]).toMatchObject([
    [{ sets: [2] }],
    c.address,
  ]);
});
