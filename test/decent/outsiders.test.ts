// Routers that know nothing of LISP-Decent, and (S,G) EIDs, in both modes.
import { describe, expect, test } from "vitest";
import { ipAddress } from "../../wire/address.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { parseIp } from "../../wire/ip.ts";
import { RegisterFlag } from "../../wire/map-register.ts";
import { identityOf, KEY, PROXY, record } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { range, toHex } from "../support/tools.ts";

const address = (n) => `192.0.2.${n}`;
const SITES = [{ name: "s", key: KEY, prefixes: ["10.0.0.0/8", "(*, 232.0.0.0/8)"] }];
const PUSH = { mode: "push", group: "233.252.1.1", key: "g", seeds: [address(1)] };
const MODES = {
  push: PUSH,
  "push with an IPv6 group": { ...PUSH, group: "ff0e::1" },
  "push over multicast": { ...PUSH, seeds: [], interface: "eth0" },
  pull: { mode: "pull", domain: "ms.test", modulus: 2, "lookup-lengths": { "10.0.0.0/8": 24 } },
};
const BLOCKS = range(8).map((n) => `10.1.${n}.0/24`);
const at = (eid, n = 50) => record(eid, address(n));

describe.each(Object.keys(MODES))("%s", (mode) => {
  function setUp(eids = {}) {
    const sim = new Sim();
    for (const n of range(2)) sim.publish(`${n}.ms.test`, address(2 * n + 1), address(2 * n + 2));
    const rloc = (n) => [address(n), `2001:db8:f::${n}`];
    const nodes = range(5, 1).map((n) =>
      sim.start({ rloc: rloc(n), sites: SITES, eids: eids[n], decent: MODES[mode] }),
    );
    sim.run(100);
    const holders = (eid) => nodes.filter(({ table }) => table[eid]).map((node) => node.address);
    const rightful = (eid) =>
      nodes[0].system.decent.directory
        .mapServersFor(parseEid(eid))
        .flatMap((each) => (each.multicast ? [] : [each.address.join(".")]))
        .sort();
    return {
      sim,
      nodes,
      holders,
      rightful,
      xtr: sim.peer(address(50)),
      client: sim.peer(address(99), 40_000),
    };
  }

  test.each([0, 4])(
    "what registers at node %i is in the right places by its Map-Notify, with no loop",
    (index) => {
      const { sim, nodes, holders, rightful, xtr, client } = setUp();
      expect(
        xtr.register(
          nodes[index],
          BLOCKS.map((eid) => at(eid)),
        ).records,
      ).toHaveLength(8);
      sim.trace = [];
      sim.run(5000);
      expect(sim.trace).toEqual([]);
      for (const eid of BLOCKS) {
        expect(holders(eid)).toEqual(rightful(eid));
        for (const node of nodes) expect(client.lig(node, eid)).toEqual([`${eid} 192.0.2.50`]);
      }
      xtr.register(
        nodes[index],
        BLOCKS.map((eid) => ({ ...at(eid), ttl: 0 })),
      );
      expect(BLOCKS.flatMap(holders)).toEqual([]);
      expect(nodes.flatMap(({ drops }) => Object.keys(drops))).toEqual([]);
    },
  );

  test("an old Map-Register cannot be replayed through another node", () => {
    const { nodes, xtr, client } = setUp();
    const old = xtr.mapRegister(at(BLOCKS[0], 51));
    xtr.exchange(nodes[0], old);
    xtr.register(nodes[0], at(BLOCKS[0]));
    for (const node of nodes) expect(xtr.exchange(node, old, 3000)).toEqual([]);
    for (const node of nodes) expect(client.lig(node, BLOCKS[0])).toEqual([`${BLOCKS[0]} 192.0.2.50`]);
  });

  test("one Map-Register sent to two nodes is acknowledged by both", () => {
    const { nodes, xtr } = setUp();
    const bytes = xtr.mapRegister(at(BLOCKS[0]));
    expect(nodes.map((node) => xtr.exchange(node, bytes).length)).toEqual([1, 1, 1, 1, 1]);
  });

  test("a lossy path between nodes loses nothing, even with no Map-Notify asked for", () => {
    const { sim, nodes, holders, rightful, xtr } = setUp();
    let count = 0;
    sim.cut = ({ from }) => from.ip[3] !== 50 && ++count % 7 === 0;
    for (const eid of BLOCKS)
      xtr.send(nodes[4], xtr.mapRegister(at(eid), { flags: RegisterFlag.proxyReply }));
    sim.run(15_000);
    expect(BLOCKS.map(holders)).toEqual(BLOCKS.map(rightful));
    expect(xtr.inbox).toEqual([]);
  });

  test("a dead Map-Server delays the Map-Notify only briefly", () => {
    const { nodes, xtr } = setUp();
    nodes[0].kill();
    nodes[2].kill();
    expect(xtr.exchange(nodes[4], xtr.mapRegister(at(BLOCKS[0])), 250)).toHaveLength(1);
  });

  test("receivers of (S,G) and (*,G) merge into replication lists, outsiders among them", () => {
    const { sim, nodes, xtr, client } = setUp({
      1: ["(*, 232.1.1.1)"],
      3: ["(*, 232.1.1.1)", "(10.0.0.1, 232.1.1.1)"],
      5: ["(10.0.0.1, 232.1.1.1)"],
    });
    const rle = { kind: "rle", entries: [{ level: 128, address: ipAddress(parseIp(address(50))) }] };
    xtr.register(nodes[4], record("(*, 232.1.1.1)", rle), {
      flags: PROXY | RegisterFlag.merge,
      identity: identityOf(5),
    });
    for (const node of nodes) {
      expect(client.lig(node, "(10.0.0.1, 232.1.1.1)")).toEqual([
        "(10.0.0.1/32, 232.1.1.1/32) rle(192.0.2.1, 192.0.2.3, 192.0.2.5, 192.0.2.50)",
      ]);
      expect(client.lig(node, "(10.0.0.2, 232.1.1.1)")[0]).toBe(
        "(0.0.0.0/0, 232.1.1.1/32) rle(192.0.2.1, 192.0.2.3, 192.0.2.50)",
      );
    }
    nodes[4].stop();
    sim.run(10);
    expect(client.lig(nodes[1], "(10.0.0.1, 232.1.1.1)")).toEqual([
      "(10.0.0.1/32, 232.1.1.1/32) rle(192.0.2.1, 192.0.2.3, 192.0.2.50)",
    ]);
  });
});

test("in pull mode an outsider is not told that it is registered while its set is down", () => {
  const sim = new Sim();
  sim.publish("0.ms.test", address(1));
  const node = sim.start({ rloc: address(5), sites: SITES, decent: { ...MODES.pull, modulus: 1 } });
  sim.run(10);
  const xtr = sim.peer(address(50));
  expect(xtr.exchange(node, xtr.mapRegister(at(BLOCKS[0])), 10_000)).toEqual([]);
});

test("one outsider's refused Map-Register does not take another's with it", () => {
  const sim = new Sim();
  sim.publish("0.ms.test", address(1));
  const decent = { ...MODES.pull, modulus: 1 };
  sim.start({ rloc: address(1), sites: SITES, decent });
  const node = sim.start({
    rloc: address(5),
    sites: [...SITES, { name: "extra", key: "x", prefixes: ["11.0.0.0/8"] }],
    decent,
  });
  sim.run(10);
  sim.peer(address(51)).register(node, at("11.0.0.0/24"), { key: "x" });
  expect(sim.peer(address(50)).register(node, at(BLOCKS[0]))).toBeDefined();
  sim.run(3000);
  expect(node.drops).toEqual({ "no-route": 1 });
});

test("a legacy group is written as lispers.net reads it, and a lookup is answered in the form that it came in", () => {
  const sim = new Sim();
  sim.trace = [];
  const nodes = [1, 2].map((n) =>
    sim.start({ rloc: address(n), decent: { ...PUSH, group: "[1000]224.1.1.1", legacy: true } }),
  );
  sim.run(100);
  const padded = "400300000900001400000000" + "03e8";
  expect(toHex(sim.trace[0].bytes)).toContain(padded);
  const client = sim.peer(address(99));
  const group = parseEid("[1000](*, 224.1.1.1)");
  for (const eid of [group, { ...group, padded: true }])
    client.exchange(nodes[0], client.ecm([], { records: [{ eid }] }));
  expect(client.inbox.map(({ bytes }) => toHex(bytes).includes(padded))).toEqual([false, true]);
  expect(nodes[1].members).toHaveLength(2);
});
