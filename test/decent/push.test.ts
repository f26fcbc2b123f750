import { describe, expect, test } from "vitest";
import { dissect } from "../../cli/capture/dissect.ts";
import { membershipRecord } from "../../decent/push/membership.ts";
import { Key } from "../../wire/auth.ts";
import { Reader } from "../../wire/bytes.ts";
import { writeToGroup } from "../../wire/data-header.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { parseIp } from "../../wire/ip.ts";
import { withRunNumber } from "../../wire/map-version.ts";
import { encode, identityOf, KEY, record, SITES, signed } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { hex, range } from "../support/tools.ts";

const GROUP = "(0.0.0.0/0, 233.252.1.1/32)";
const GROUP_KEY = "group-secret";
const address = (n) => `192.0.2.${n}`;
const decent = (seeds, more) => ({ mode: "push", group: "233.252.1.1", key: GROUP_KEY, seeds, ...more });
const membership = (...hosts) =>
  withRunNumber(
    membershipRecord(
      parseEid(GROUP),
      hosts.map((n) => parseIp(address(n))),
    ),
    0,
  );

function member(sim, n, seeds = n > 1 ? [n - 1] : [], settings = {}) {
  return sim.start({
    rloc: address(n),
    sites: SITES,
    eids: [`10.${n}.0.0/24`],
    decent: decent(seeds.map(address)),
    ...settings,
  });
}

function tableOf(hosts) {
  const eids = hosts.map((n) => [`10.${n}.0.0/24`, address(n)]);
  return { ...Object.fromEntries(eids), [GROUP]: `rle(${hosts.map(address).join(", ")})` };
}

function expectGroup(nodes, hosts) {
  for (const node of nodes) expect(node.table, node.address).toEqual(tableOf(hosts));
}

function formed(count) {
  const sim = new Sim();
  const nodes = range(count, 1).map((n) => member(sim, n));
  sim.run(100);
  return { sim, nodes };
}

describe("joining", () => {
  test("a chain of seeds becomes one group with no timer's help and no drop", () => {
    const { nodes } = formed(6);
    expectGroup(nodes, range(6, 1));
    expect(nodes.map(({ drops }) => drops)).toEqual(Array(6).fill({}));
  });

  test("a node whose seed starts later joins then", () => {
    const sim = new Sim();
    const second = member(sim, 2);
    sim.run(2000);
    const first = member(sim, 1);
    sim.run(1100);
    expectGroup([first, second], [1, 2]);
  });

  test.each(range(20, 1))(
    "seed %i: members that start in any order agree without waiting for a refresh",
    (seed) => {
      const sim = new Sim(seed);
      sim.jitter = 5;
      const order = range(8, 1)
        .map((n) => [sim.random.u32(), n])
        .sort(([a], [b]) => a - b);
      const nodes = order.map(([delay, n]) => {
        sim.run(delay % 100);
        return member(sim, n);
      });
      sim.run(2500);
      expectGroup(nodes, range(8, 1));
    },
  );

  test("a newcomer learns of a large group with no datagram over the MTU", () => {
    const { sim, nodes } = formed(70);
    sim.trace = [];
    const last = member(sim, 71, [1]);
    sim.run(100);
    expectGroup([nodes[0], last], range(71, 1));
    expect(Math.max(...sim.trace.map(({ bytes }) => bytes.length))).toBeLessThanOrEqual(548);
  });

  test.each([
    ["ff0e::1", "192.0.2.1", "192.0.2.2"],
    ["233.252.1.1", "2001:db8:f::1", "2001:db8:f::2"],
    ["ff0e::1", ["192.0.2.1", "2001:db8:f::1"], "2001:db8:f::2"],
  ])("group %s works between %s and %s", (group, first, second) => {
    const sim = new Sim();
    const start = (rloc, eid, seeds) =>
      sim.start({ rloc, sites: SITES, eids: eid, decent: decent(seeds, { group }) });
    const nodes = [start(first, "2001:db8:1::/48", []), start(second, "10.2.0.0/24", [first].flat().at(-1))];
    sim.run(100);
    expect(nodes[0].table).toEqual(nodes[1].table);
    expect(nodes[0].table).toMatchObject({
      "2001:db8:1::/48": [first].flat().join(" "),
      "10.2.0.0/24": second,
    });
  });

  test("a wrong group key admits no one, and both sides say so", () => {
    const { sim, nodes } = formed(1);
    const stranger = member(sim, 2, [1], { decent: decent([address(1)], { key: "wrong" }) });
    sim.run(8000);
    expectGroup(nodes, [1]);
    expect(nodes[0].drops).toEqual({ "bad-mac": 4 });
    expect(stranger.logs).toContainEqual(expect.objectContaining({ level: "warn", server: address(1) }));
  });

  test("neither a site's key nor an unauthenticated member list makes a member or a contact", () => {
    const sim = new Sim();
    const seed = sim.peer(address(1));
    const node = member(sim, 2);
    seed.onMessage = ({ nonce }) =>
      seed.send(node, signed("map-notify", membership(1, 66), { nonce, key: KEY }));
    seed.register(node, membership(66));
    sim.run(5000);
    expect(node.show("members").map(({ address: each, state }) => `${each} ${state}`)).toEqual(
      ["192.0.2.1 seed", "192.0.2.2 self"].reverse(),
    );
  });
});

describe("replication", () => {
  test("a Map-Register goes to each member's port 4341, under instance 0xffffff, addressed to the group", () => {
    const { sim, nodes } = formed(1);
    const data = sim.peer(address(9), 4341);
    sim.peer(address(9)).register(nodes[0], membership(9), { key: GROUP_KEY, identity: identityOf(9) });
    const keys = [KEY, GROUP_KEY].map((secret) => new Key(0, secret));
    const packets = data.inbox.map((packet) =>
      dissect({ ...packet, payload: new Reader(packet.bytes) }, keys),
    );
    const common = { header: { iid: 0xffffff }, inner: { source: address(1), destination: "233.252.1.1" } };
    expect(packets).toMatchObject([
      { ...common, message: { mac: "valid", records: [{ eid: "10.1.0.0/24" }] } },
    ]);
  });

  test("lookups are local, and the group's EID gives the members", () => {
    const { sim, nodes } = formed(3);
    const client = sim.peer(address(99), 40_000);
    sim.trace = [];
    expect(client.lig(nodes[0], "10.3.0.9")).toEqual(["10.3.0.0/24 192.0.2.3"]);
    expect(client.lig(nodes[1], GROUP)).toEqual([`${GROUP} rle(192.0.2.1, 192.0.2.2, 192.0.2.3)`]);
    expect(sim.trace).toHaveLength(4);
  });

  test("an ETR that answers for itself hides no other member's more-specific", () => {
    const sim = new Sim();
    member(sim, 1, [], { eids: [{ prefix: "10.0.0.0/8", "proxy-reply": false }] });
    const second = member(sim, 2);
    sim.run(100);
    const client = sim.peer(address(99), 40_000);
    expect(client.ask(second, "10.3.0.1").records).toMatchObject([
      { eid: parseEid("10.0.0.0/8") },
      { eid: parseEid("10.2.0.0/24") },
    ]);
    expect(client.lig(address(1), "10.2.0.1")).toEqual(["10.2.0.0/24 192.0.2.2"]);
  });

  test("data packets of another instance or group are dropped and counted", () => {
    const { sim, nodes } = formed(1);
    const peer = sim.peer(address(9));
    const register = peer.mapRegister(record("10.9.0.0/24", address(9)));
    const wrap = (group) =>
      encode((to) => writeToGroup(to, [peer.endpoint.ip], parseIp(group), () => to.bytes(register)));
    for (const bytes of [wrap("233.252.9.9"), wrap("233.252.1.1").with(6, 0), hex("08")])
      peer.send(nodes[0], bytes, 4341);
    sim.run(10);
    expectGroup(nodes, [1]);
    expect(nodes[0].drops).toEqual({ "foreign-data": 2, truncated: 1 });
  });
});

describe("leaving and returning", () => {
  test("a member that stops is gone at once, and is not called on again", () => {
    const { sim, nodes } = formed(3);
    nodes.pop().stop();
    expectGroup(nodes, [1, 2]);
    sim.trace = [];
    sim.run(300_000);
    expect(sim.trace.filter(({ to }) => to.ip[3] === 3)).toEqual([]);
  });

  test("a member that dies is gone after three minutes", () => {
    const { sim, nodes } = formed(3);
    nodes.pop().kill();
    sim.run(179_000);
    expectGroup(nodes, [1, 2, 3]);
    sim.run(1000);
    expectGroup(nodes, [1, 2]);
  });

  test("a member that crashes gets everything again at once, through the members it remembers", () => {
    const { sim, nodes } = formed(4);
    nodes[2].stop();
    const back = nodes[3].restart();
    sim.run(100);
    expectGroup([nodes[0], nodes[1], back], [1, 2, 4]);
  });

  test("so does one that lost its state directory, whose old self then expires quietly", () => {
    const { sim, nodes } = formed(3);
    nodes[2].kill();
    nodes[2] = member(sim, 3);
    sim.run(100);
    expectGroup(nodes, [1, 2, 3]);
    sim.run(400_000);
    expectGroup(nodes, [1, 2, 3]);
  });

  test("a partition that outlasts every registration heals within a minute, with no seed across it", () => {
    const { sim, nodes } = formed(5);
    nodes.splice(2, 1)[0].stop();
    sim.cut = ({ from, to }) => from.ip[3] < 3 !== to.ip[3] < 3;
    sim.run(3_600_000);
    expectGroup(nodes.slice(0, 2), [1, 2]);
    sim.cut = () => false;
    sim.run(61_000);
    expectGroup(nodes, [1, 2, 4, 5]);
  });
});

test.each(range(Number(process.env.SIMULATION_SEEDS ?? 1), 1))(
  "seed %i: 100 members end equal after one packet in five lost, reordering, restarts and a partition",
  { tags: "slow" },
  (seed) => {
    const sim = new Sim(seed);
    Object.assign(sim, { loss: 0.2, jitter: 200 });
    const pick = (count) => sim.random.u32() % count;
    const hosts = range(100, 1);
    const nodes = hosts.map((n) => {
      sim.run(pick(500));
      return member(sim, n, n > 1 ? [1 + pick(n - 1)] : []);
    });
    const restartSome = () => {
      for (const index of range(8).map(() => pick(100))) {
        nodes[index] = nodes[index].restart();
        sim.run(pick(8000));
      }
    };
    restartSome();
    sim.cut = ({ from, to }) => (from.ip[3] % 3 === 0) !== (to.ip[3] % 3 === 0);
    restartSome();
    nodes[2].system.registrar.remove(parseEid("10.3.0.0/24"));
    sim.run(200_000);
    expect(nodes[0].members).toHaveLength(67);
    sim.cut = () => false;
    // The loss and the reordering go on to the end.
    const { "10.3.0.0/24": _withdrawn, ...expected } = tableOf(hosts);
    sim.until(() => nodes.every(({ system }) => system.store.size("registered") === 199), 600_000, 1000);
    for (const node of nodes) expect(node.table, node.address).toEqual(expected);
    expect(nodes.filter(({ drops }) => drops["internal-error"] || drops["bad-mac"])).toEqual([]);
  },
);
