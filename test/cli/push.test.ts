import { expect, test } from "vitest";
import { SITES } from "../support/peer.ts";
import { cliJson, Lab, locatorsAt } from "../support/processes.ts";
import { range } from "../support/tools.ts";

function member(lab, n, seed) {
  const decent = {
    mode: "push",
    group: "233.252.1.1",
    key: "group-secret",
    seeds: seed ? [lab.address(seed)] : [],
  };
  return lab.start(n, { sites: SITES, eids: [`10.${n}.0.0/24`, `2001:db8:${n}::/48`], decent });
}

async function expectEveryoneFinds(lab, nodes, hosts) {
  for (const node of nodes) {
    for (const n of hosts) {
      for (const eid of [`10.${n}.0.9`, `2001:db8:${n}::9`])
        await expect.poll(() => locatorsAt(node, eid)).toBe(lab.address(n));
    }
  }
}

test("five processes in a chain form a group, which outlives its first seed", async () => {
  const lab = new Lab();
  const nodes = [];
  for (const n of range(5, 1)) nodes.push(await member(lab, n, n - 1));
  await expectEveryoneFinds(lab, nodes, range(5, 1));
  expect(await cliJson("lig", "10.5.0.9", "--resolver", lab.address(1))).toMatchObject([
    { from: lab.address(1), records: [{ eid: "10.5.0.0/24", locators: [{ address: lab.address(5) }] }] },
  ]);

  await nodes.shift().end("SIGKILL");
  nodes.push(await member(lab, 6, 3));
  await expectEveryoneFinds(lab, nodes, range(5, 2));

  // Its seed is dead and its nonces must still rise, so this needs the state directory.
  await nodes[0].end("SIGKILL");
  nodes[0] = await member(lab, 2, 1);
  await expectEveryoneFinds(lab, nodes, range(5, 2));

  const leaver = nodes.pop();
  expect(await leaver.end("SIGTERM")).toBe(0);
  for (const node of nodes) {
    expect(await locatorsAt(node, "10.6.0.9")).toBe("");
    expect((await node.show("members")).map(({ address }) => address)).not.toContain(leaver.address);
    expect(node.output).not.toMatch(/secret|replay|internal-error/);
  }
});
