import { describe, expect, test } from "vitest";
import { Sim, START_GRACE } from "../support/sim.ts";
import { range } from "../support/tools.ts";

const address = (n) => `192.0.2.${n}`;
const CORE_SITES = [
  { name: "layers", key: "layer-registration", prefixes: ["(*, 233.252.2.2)", "(*, 233.252.3.3)"] },
  { name: "core", key: "core-site", prefixes: ["172.16.0.0/12"] },
];
const PUSH = { mode: "push", group: "233.252.1.1", seeds: [address(1)] };
const PULL = { mode: "pull", domain: "ms.test", modulus: 2, "lookup-lengths": { "172.16.0.0/12": 24 } };
const CORES = {
  push: [
    { ...PUSH, key: "core-group" },
    { ...PUSH, member: false },
  ],
  pull: [PULL, PULL],
};

/** Layer `l` has the group 233.252.l.l, and all layers have the same address space. */
function layer(l, n) {
  const sites = [{ name: "hosts", key: `site-${l}`, prefixes: ["10.0.0.0/8"] }];
  return {
    name: `layer-${l}`,
    group: `233.252.${l}.${l}`,
    key: `group-${l}`,
    sites,
    eids: [`10.${n}.0.0/24`],
  };
}

/** Figure 2 of RFC 9962: hosts 1-3 are the core, 21-23 one layer and 31-33 the other. */
function setUp(mode, extra = {}) {
  const sim = new Sim();
  sim.publish("0.ms.test", address(1), address(2));
  sim.publish("1.ms.test", address(2), address(3));
  const [member, client] = CORES[mode];
  const start = (n, decent, settings) =>
    sim.start({ rloc: address(n), sites: CORE_SITES, decent, ...extra, ...settings });
  const core = range(3, 1).map((n) => start(n, member, { eids: [`172.16.${n}.0/24`] }));
  sim.run(START_GRACE);
  const edge = (n, ...layers) => start(n, client, { layers: layers.map((l) => layer(l, n)) });
  const [west, east] = [2, 3].map((l) => range(3, l * 10 + 1).map((n) => edge(n, l)));
  sim.run(1500);
  return { sim, core, west, east, edge, start, client: sim.peer(address(99), 40_000) };
}

describe.each(["push", "pull"])("under a %s core", (mode) => {
  test("a layer's EIDs are found by its members, and neither in the core nor in the other layer", () => {
    const { core, west, east, client } = setUp(mode);
    for (const node of west) expect(client.lig(node, "10.22.0.1")).toEqual(["10.22.0.0/24 192.0.2.22"]);
    for (const node of [...core, ...east])
      expect(client.lig(node, "10.22.0.1")).toEqual([expect.stringMatching(/negative/)]);
    for (const node of core) {
      expect(client.lig(node, "233.252.2.2")).toEqual([
        "233.252.2.2/32 rle(192.0.2.21, 192.0.2.22, 192.0.2.23)",
      ]);
      expect(Object.keys(node.table).filter((eid) => eid.startsWith("10."))).toEqual([]);
    }
    expect(client.lig(west[0], "172.16.3.1")).toEqual(["172.16.3.0/24 192.0.2.3"]);
    expect([...core, ...west, ...east].flatMap(({ drops }) => Object.keys(drops))).toEqual([]);
  });

  test("the core's negative replies do not hide a layer from the clients of its members", () => {
    const { west, client } = setUp(mode);
    expect(client.lig(west[0], "11.0.0.1")).toEqual(["11.0.0.0/8 negative 15"]);
  });

  test("a layer works on while the core is down, even across a restart", async () => {
    const { sim, core, west, client } = setUp(mode);
    for (const node of core) node.kill();
    sim.run(600_000);
    west[0] = west[0].restart();
    await west[1].add("10.99.0.0/24");
    sim.run(100);
    expect(client.lig(west[0], ["10.99.0.1", "10.23.0.1"])).toEqual([
      "10.99.0.0/24 192.0.2.22",
      "10.23.0.0/24 192.0.2.23",
    ]);
  });

  test("a node in two layers sees both, and carries nothing from one to the other", async () => {
    const { sim, west, east, edge, client } = setUp(mode);
    const both = edge(40, 2, 3);
    sim.run(100);
    expect(() => both.node.systems.named("north")).toThrow(/one of: core, layer-2, layer-3/);
    await expect(both.add("10.99.0.0/24")).rejects.toThrow(/layer-2 or layer-3; choose with --layer/);
    await both.add("10.99.0.0/24", "layer-3");
    sim.run(100);
    expect(client.lig(both, ["10.21.0.1", "10.31.0.1"])).toEqual([
      "10.21.0.0/24 192.0.2.21",
      "10.31.0.0/24 192.0.2.31",
    ]);
    const answer = both.ask({ command: "lig", eid: "10.21.0.1", layer: "layer-3", refresh: true });
    sim.run(10);
    expect((await answer)[0].records[0].locators).toEqual([]);
    const prefixes = (node) => Object.keys(node.table).filter((eid) => eid.startsWith("10."));
    expect(prefixes(west[0])).toEqual([21, 22, 23, 40].map((n) => `10.${n}.0.0/24`));
    expect(prefixes(east[0])).toEqual([31, 32, 33, 40, 99].map((n) => `10.${n}.0.0/24`));
  });

  test("with PubSub a member hears of a newcomer that has not contacted it", () => {
    const { sim, west, edge } = setUp(mode, { pubsub: { key: "pubsub" } });
    sim.run(200_000);
    sim.cut = ({ from, to }) => from.ip[3] === 24 && to.ip[3] > 20;
    edge(24, 2);
    sim.run(50);
    for (const node of west)
      expect(node.show("members", "layer-2").at(-1)).toMatchObject({
        address: address(24),
        state: "heard-of",
      });
  });
});

test("a node that is pointed at one member of the core carries on through the others", () => {
  const { sim, core, west, client } = setUp("push");
  core[0].kill();
  sim.run(400_000);
  expect(client.lig(core[2], "233.252.2.2")).toEqual([
    "233.252.2.2/32 rle(192.0.2.21, 192.0.2.22, 192.0.2.23)",
  ]);
  expect(west[0].show("members", "core")).toContainEqual({
    layer: "core",
    address: address(2),
    state: "map-server",
  });
});

test("a member of the core may be in a layer too, which still stays out of the core", () => {
  const { sim, core, west, start, client } = setUp("push");
  const both = start(4, CORES.push[0], { layers: [layer(2, 4)] });
  sim.run(61_000);
  expect(client.lig(west[0], "10.4.0.1")).toEqual(["10.4.0.0/24 192.0.2.4"]);
  expect(both.show("mappings", "core").map(({ eid }) => eid)).toEqual(Object.keys(core[0].table));
  expect(core[0].table).not.toHaveProperty("10.4.0.0/24");
});

test("the core's key for a layer's group does not make a member of the layer", () => {
  const { sim, west, start } = setUp("push");
  start(66, CORES.push[1], { layers: [{ ...layer(2, 66), key: "guess" }] });
  sim.run(120_000);
  expect(west[0].show("members", "layer-2").filter(({ xtrId }) => xtrId)).toHaveLength(3);
  expect(west[0].table).not.toHaveProperty("10.66.0.0/24");
});
