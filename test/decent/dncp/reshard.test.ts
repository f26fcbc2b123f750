import { createHash } from "node:crypto";
import { describe, expect, test } from "vitest";
import { PHASES } from "../../../decent/dncp/plan.ts";
import { brief, record, SITES } from "../../support/peer.ts";
import { address, SYNC_KEY } from "../../support/scsp.ts";
import { Sim } from "../../support/sim.ts";
import { range } from "../../support/tools.ts";

const PULL = { mode: "pull", domain: "ms.test", modulus: 2, "lookup-lengths": { "10.0.0.0/8": 24 } };
const blocksOf = (n) => range(4).map((index) => `10.${n}.${index}.0/24`);
const setOf = (block, modulus) =>
  Number(BigInt(`0x${createHash("sha256").update(`[0]${block}`).digest("hex")}`) % BigInt(modulus));

/** Host n + 1 serves set n of seven, and hosts 8 and 9 serve none. Every node is asked for some EID every few milliseconds. */
function setUp(seed = 1, more = {}) {
  const sim = Object.assign(new Sim(seed), { jitter: 5 });
  for (const set of range(7)) sim.publish(`${set}.ms.test`, address(set + 1));
  const start = (n, decent) =>
    sim.start({
      rloc: address(n),
      sites: SITES,
      eids: blocksOf(n),
      decent: { ...PULL, ...decent },
      dncp: { key: "agree-secret" },
      ...more,
    });
  const nodes = range(9, 1).map((n) => start(n));
  // DNCP is slow, and unevenly so, which leaves members in different phases for long.
  sim.cut = ({ to }) => to.port === 4344 && sim.time.now > 5000 && sim.random.u32() % 10 < to.ip[3] % 7;
  sim.run(5000);
  const client = sim.peer(address(99));
  const expected = new Map();
  const askSome = (hosts) => {
    const [node, owner] = [0, 1].map(() => hosts[sim.random.u32() % hosts.length]);
    const block = blocksOf(owner)[sim.random.u32() % 4];
    client.send(address(node), client.ecm(block.replace("0/24", "9")));
    expected.set(client.nonce, `${block} ${address(owner)}`);
  };
  const views = () => nodes.filter(({ alive }) => alive).map(({ node }) => node.dncp.resharder.describe());
  const runUntil = (condition, hosts = range(9, 1)) =>
    sim.until(
      () => {
        askSome(hosts);
        return condition();
      },
      400_000,
      3,
    );
  const finish = (modulus, hosts) => {
    runUntil(() => views().every((view) => view?.phase === "done" && view.to === modulus), hosts);
    sim.run(200);
    expect(
      new Map(
        client.received("map-reply").map(({ message }) => [message.nonce.low, brief(message.records[0])]),
      ),
    ).toEqual(expected);
    for (const [index, node] of nodes.entries())
      for (const block of node.alive ? Object.keys(node.table) : [])
        expect(setOf(block, modulus), block).toBe(index);
  };
  const reshard = (n, request) => nodes[n - 1].ask({ command: "reshard", ...request });
  return { sim, nodes, start, views, runUntil, finish, reshard, client };
}

describe.each([1, 2, 3])("seed %i: no lookup is lost or wrong", (seed) => {
  test("from 2 to 5 and down to 3", async () => {
    const { finish, reshard } = setUp(seed, seed === 2 ? { scsp: { key: SYNC_KEY } } : {});
    await reshard(9, { modulus: 5 });
    finish(5);
    await reshard(1, { modulus: 3 });
    finish(3);
  });

  test.each(PHASES.slice(0, -1))("through an abort in the phase %s", async (phase) => {
    const { views, runUntil, finish, reshard } = setUp(seed);
    await reshard(9, { modulus: 5 });
    runUntil(() => views().some((view) => view?.phase === phase));
    await reshard(views().findIndex((view) => view?.phase === phase) + 1, { abort: true });
    finish(2);
  });

  test("when two changes compete", async () => {
    const { finish, reshard } = setUp(seed);
    await Promise.all([reshard(1, { modulus: 7 }), reshard(8, { modulus: 5 })]);
    await expect(reshard(1, { modulus: 4 })).rejects.toThrow(/from 2 to 7 is under way/);
    finish(7);
  });
});

test("it outlives the node that began it, which catches up, and a restart of everything does not undo it", {
  tags: "slow",
}, async () => {
  const { sim, nodes, views, runUntil, finish, reshard, client } = setUp();
  await reshard(9, { modulus: 5 });
  runUntil(() => views()[0]?.phase === "check", range(8, 1));
  nodes[8].kill();
  finish(5, range(8, 1));
  sim.cut = ({ to }) => to.port === 4344;
  nodes[8] = nodes[8].restart();
  sim.run(20_000);
  expect(views()[8]).toMatchObject({ phase: "check" });
  sim.cut = () => false;
  for (const index of range(8)) nodes[index] = nodes[index].restart();
  sim.run(70_000);
  expect(nodes.map((node) => [node.show("sets").length, client.lig(node, "10.9.3.1", 50)[0]])).toEqual(
    Array(9).fill([5, `10.9.3.0/24 ${address(9)}`]),
  );
  expect(await nodes[0].ask({ command: "doctor" })).toMatchObject([
    { level: "note", message: expect.stringMatching(/to 5, which overrides the 2/) },
  ]);
});

test("an abort that was cut off until the rest had finished takes them back through every phase", async () => {
  const { sim, nodes, views, runUntil, finish, reshard } = setUp();
  const rest = range(8, 1);
  for (const block of blocksOf(9)) await nodes[8].ask({ command: "remove", eids: [block] });
  await reshard(9, { modulus: 5 });
  runUntil(() => views()[0]?.phase === "check", rest);
  sim.cut = ({ from, to }) => to.port === 4344 && [from, to].some(({ ip }) => ip[3] === 9);
  await reshard(9, { abort: true });
  runUntil(
    () =>
      views()
        .slice(0, 8)
        .every((view) => view?.phase === "done"),
    rest,
  );
  sim.cut = () => false;
  finish(2, rest);
});

test("a change that has lost most of its members waits, and can be aborted, once", async () => {
  const { sim, nodes, views, reshard } = setUp();
  await reshard(1, { modulus: 3 });
  for (const node of nodes.splice(4)) node.kill();
  sim.run(100_000);
  expect(views()[0]).toMatchObject({ phase: "check", waiting: ["only 4 of 9 members are here"] });
  await reshard(2, { abort: true });
  await expect(reshard(2, { abort: true })).rejects.toThrow(/no change of modulus is under way/);
  sim.run(5000);
  expect(views()).toMatchObject(Array(4).fill({ to: 2, phase: "done" }));
});

test("it waits for DNS, for an outside xTR's refresh, and for a router that takes no part", async () => {
  const { sim, nodes, views, finish, reshard, client } = setUp();
  const waiting = () => views()[0].waiting.join("\n");
  const outsider = sim.peer(address(50));
  const register = () =>
    outsider.register(
      nodes[7],
      range(8).map((n) => record(`10.50.${n}.0/24`, address(50))),
    );
  const loner = sim.start({ rloc: address(51), sites: SITES, eids: ["10.51.0.0/24"], decent: PULL });
  register();
  sim.zone.delete("4.ms.test");
  await reshard(1, { modulus: 5 });
  sim.run(10_000);
  expect([views()[0].phase, waiting()]).toEqual([
    "check",
    expect.stringContaining("4.ms.test: no such name"),
  ]);
  sim.publish("4.ms.test", address(5));
  sim.run(50_000);
  expect([views()[0].phase, waiting()]).toEqual([
    "relay",
    expect.stringMatching(/10.50.\d.0\/24 has yet to register again/),
  ]);
  register();
  sim.run(10_000);
  expect([views()[0].phase, waiting()]).toEqual([
    "relay",
    expect.stringContaining("10.51.0.0/24 takes no part in DNCP"),
  ]);
  loner.stop();
  finish(5);
  for (const n of range(8))
    expect(client.lig(nodes[8], `10.50.${n}.1`, 50)).toEqual([`10.50.${n}.0/24 ${address(50)}`]);
});

test("a node with no modulus adopts the members', and keeps it while they are away", async () => {
  const { sim, nodes, start, client, reshard } = setUp();
  start(11, { modulus: 3 });
  let adopter = start(10, { modulus: undefined });
  sim.run(10_000);
  expect(client.lig(nodes[8], "10.10.1.1", 50)).toEqual([`10.10.1.0/24 ${address(10)}`]);
  await expect(reshard(1, { modulus: 5 })).rejects.toThrow(/192.0.2.11 differs in its modulus/);
  sim.cut = ({ to }) => to.port === 4344;
  adopter = adopter.restart();
  sim.run(100);
  expect([adopter.show("sets").length, client.lig(adopter, "10.3.1.1", 50)]).toEqual([
    2,
    [`10.3.1.0/24 ${address(3)}`],
  ]);
});
