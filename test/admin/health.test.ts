import { describe, expect, test } from "vitest";
import { SITES } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { range } from "../support/tools.ts";
import { address, layered, member, pullSystem, pushGroup, read, serve, TIMEOUT } from "./support.ts";

async function health(node) {
  const { status, body } = await read(node, "healthz");
  return `${status} ${body.trimEnd()}`;
}

/** Every status that a node gives while registrations run out, a second at a time. */
async function statusesOver(sim, node, duration = 2 * TIMEOUT) {
  const { get } = await serve(node);
  const seen = new Set();
  for (const _ of range(duration / 2000)) {
    sim.run(2000);
    seen.add((await get("healthz")).status);
  }
  return [...seen];
}

test("a node that is starting is unhealthy", async () => {
  expect(await health({})).toBe("503 the node is starting");
});

test("a Map-Server is healthy with no EIDs, and with EIDs that it holds itself", async () => {
  const sim = new Sim();
  const node = sim.start({ rloc: address(1), sites: SITES });
  expect(await health(node)).toBe("200 there is no EID to register");
  await node.add("10.1.0.0/24");
  sim.run(100);
  expect(await health(node)).toBe("200 1 EID is registered");
});

test("an xTR is healthy from its first Map-Notify until its last Map-Server's runs out", async () => {
  const sim = new Sim();
  const servers = [2, 3].map((n) => sim.start({ rloc: address(n), sites: SITES }));
  const eids = ["10.1.0.0/24", "10.1.1.0/24"];
  const xtr = sim.start({ rloc: address(1), sites: SITES, eids, "map-servers": [address(2), address(3)] });
  const unconfirmed = "503 no Map-Server confirms 10.1.0.0/24 and 1 more";
  expect(await health(xtr)).toBe(unconfirmed);
  sim.run(100);
  servers[0].kill();
  expect(await statusesOver(sim, xtr)).toEqual([200]);
  servers[1].kill();
  sim.run(TIMEOUT);
  expect(await health(xtr)).toBe(unconfirmed);
});

describe("in a push group", () => {
  test("the first member is healthy alone", async () => {
    expect(await health(pushGroup(1).nodes[0])).toBe("200 1 EID is registered");
  });

  test.for([
    [3, 0, 1],
    [3, 2, 0],
    [2, 0, 1],
    [2, 1, 0],
  ])("of %i, the death of member %i never makes member %i unhealthy", async ([count, dead, alive]) => {
    const { sim, nodes } = pushGroup(count);
    sim.run(10 * TIMEOUT);
    nodes[dead].kill();
    expect(await statusesOver(sim, nodes[alive])).toEqual([200]);
  });

  test.for([[["10.2.0.0/24"]], [[]]])(
    "a node that no seed lets in is unhealthy, with the EIDs %j",
    async ([eids]) => {
      const { sim } = pushGroup(1);
      const decent = { mode: "push", group: "233.252.1.1", key: "another-key", seeds: [address(1)] };
      const node = member(sim, 2, { decent, eids });
      sim.run(10_000);
      expect(await health(node)).toBe("503 no seed has let this node into the group: 192.0.2.1");
    },
  );

  test("a member that is cut off from the rest is unhealthy until it is back, and they are not", async () => {
    const { sim, nodes } = pushGroup(3);
    sim.cut = ({ from, to }) => from.ip[3] === 1 || to.ip[3] === 1;
    sim.run(TIMEOUT + 1000);
    expect(await health(nodes[0])).toBe("503 no other member answers: 192.0.2.2 and 1 more");
    expect(await health(nodes[1])).toMatch(/^200/);
    sim.cut = () => false;
    sim.run(TIMEOUT);
    expect(await health(nodes[0])).toMatch(/^200/);
  });

  test.for([1, 2])(
    "a member whose EID the other %i refuse is unhealthy, though it confirms it itself",
    async (count) => {
      const { sim } = pushGroup(count);
      const node = member(sim, 9, { sites: [{ ...SITES[0], key: "another-key" }] });
      sim.run(10_000);
      expect(await statusesOver(sim, node)).toEqual([503]);
      expect(await health(node)).toBe("503 no other member confirms 10.9.0.0/24");
    },
  );

  test("a member whose group has no address is unhealthy", async () => {
    const sim = new Sim();
    const node = member(sim, 1, { decent: { mode: "push", group: "group.test", key: "group-secret" } });
    sim.run(10_000);
    expect(await health(node)).toBe("503 the group's name group.test has no address");
  });

  test("every layer counts, and the one at fault is named", async () => {
    const { sim, core, edge } = layered();
    expect(await health(edge)).toMatch(/^200/);
    for (const node of core) node.kill();
    sim.run(TIMEOUT + 1000);
    expect(await health(edge)).toBe("503 core: no Map-Server confirms (0.0.0.0/0, 233.252.2.2/32)");
  });
});

describe("in a pull system", () => {
  test("a set may lose a server, but a prefix needs each of its sets", async () => {
    const { sim, nodes } = pullSystem([
      [1, 2],
      [3, 4],
    ]);
    nodes[2].kill();
    expect(await statusesOver(sim, nodes[0])).toEqual([200]);
    nodes[3].kill();
    sim.run(TIMEOUT);
    expect(await health(nodes[0])).toBe("503 no server of one of its sets confirms 10.1.0.0/16");
  });

  test("a set that is missing from DNS matters only to the prefixes that lie in it", async () => {
    const { sim, nodes, start } = pullSystem([[1], []]);
    const { hash } = nodes[0].system.decent.pull;
    const inSet = (index) => range(20).find((n) => hash.indexOf(Buffer.from(`[0]10.50.${n}.0/24`)) === index);
    const [lucky, unlucky] = [0, 1].map((index) =>
      start(50 + index, { eids: [`10.50.${inSet(index)}.0/24`] }),
    );
    sim.run(10_000);
    expect(await health(nodes[0])).toMatch(/^503 no server of one of its sets/);
    expect(await health(lucky)).toMatch(/^200/);
    expect(await health(unlucky)).toMatch(/^503 no Map-Server confirms/);
  });
});
