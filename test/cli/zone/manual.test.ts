// The steps of docs/concepts/dncp.md and docs/concepts/pull.md, with real nodes and a real DNS server.
import { expect, test } from "vitest";
import { SITES } from "../../support/peer.ts";
import { allRegistered, cliJson, locatorsAt } from "../../support/processes.ts";
import { range } from "../../support/tools.ts";
import { ZoneLab } from "./support.ts";

test("three servers at modulus 2 grow to four at 5, shrink again, lose one and gain one, and no lookup is wrong", async (context) => {
  const lab = new ZoneLab(context);
  await lab.publish(await lab.zone(lab.file, lab.servers(1, 2, 3)));
  const start = (n) =>
    lab.start(n, {
      sites: SITES,
      eids: range(20).map((block) => `10.${n}.${block}.0/24`),
      decent: lab.decent,
      dncp: { key: "agree-secret" },
    });
  const nodes = [];
  for (const n of range(4, 1)) nodes.push(await start(n));
  for (const node of nodes) await expect.poll(() => node.show("agreement")).toHaveLength(4);
  await allRegistered(nodes);

  let [asked, running] = [0, true];
  const lookUp = async (node) => {
    const wrong = [];
    while (running) {
      const [owner, block] = [1 + (++asked % 4), (asked >> 2) % 20];
      const answer = await locatorsAt(node, `10.${owner}.${block}.9`).catch(String);
      if (answer !== lab.address(owner)) wrong.push(answer || "negative");
    }
    return wrong;
  };
  const lookups = Promise.all(nodes.map(lookUp));
  const { file } = nodes[0];
  const publish = async (...flags) => {
    const zone = await lab.zone(file, ...flags);
    await lab.publish(zone);
    const hostsOf = ({ servers }) => servers.map((address) => address.split(".")[3]).join(" ");
    for (const node of nodes)
      await expect
        .poll(async () => (await node.show("sets")).slice(0, 2).map(hostsOf))
        .toEqual(zone.sets.slice(0, 2));
    return zone.sets;
  };
  const published = [];
  try {
    published.push(await publish("--modulus", "5", lab.servers(1, 2, 3, 4)));
    await cliJson("reshard", "--modulus", "5", "-c", file);
    published.push(await publish("--modulus", "2"));
    await cliJson("reshard", "--modulus", "2", "-c", file);
    published.push(await publish("--modulus", "2"));
    published.push(await publish(lab.servers(1, 2)));
    published.push(await publish(lab.servers(1, 2, 4), "--copies", "3"));
  } finally {
    running = false;
  }
  await context.annotate(`${asked} lookups`);
  expect((await lookups).flat()).toEqual([]);
  const grown = ["1 2", "1 3", "2 4", "3 4", "1 2"];
  expect(published).toEqual([grown, grown, ["1 2", "1 3"], ["1 2", "1"], ["1 2 4", "1 2 4"]]);
});
