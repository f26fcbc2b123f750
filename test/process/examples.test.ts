import { cpSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { allRegistered, background, Lab, locatorsAt } from "../support/processes.ts";
import { need, ROOT } from "../support/tools.ts";

/** Runs every node of an example, and its DNS server if it has one. Returns the nodes by name. */
async function runExample(context, name) {
  const lab = new Lab();
  cpSync(join(ROOT, "examples", name), lab.directory, {
    recursive: true,
    filter: (path) => !path.endsWith(".state"),
  });
  const files = readdirSync(lab.directory);
  if (files.includes("dnsmasq.conf")) {
    await background([need(context, "dnsmasq"), "-d", "-C", join(lab.directory, "dnsmasq.conf")]).waitFor(
      /started/,
    );
  }
  const nodes = {};
  for (const file of files.filter((each) => each.endsWith(".yaml"))) {
    const node = await lab.run(join(lab.directory, file));
    node.address = (await node.show("status"))[0].rlocs[0];
    nodes[file.replace(".yaml", "")] = node;
  }
  await allRegistered(Object.values(nodes));
  return nodes;
}

test.for(["push", "pull"])("%s", async (name, context) => {
  const { a, c } = await runExample(context, name);
  await expect.poll(() => locatorsAt(a, "10.3.0.1")).toBe(c.address);
  await expect.poll(() => locatorsAt(c, "10.1.0.1")).toBe(a.address);
});

test("plain", async (context) => {
  const nodes = await runExample(context, "plain");
  expect(await locatorsAt(nodes["map-server"], "10.2.0.1")).toBe(nodes.xtr.address);
});
