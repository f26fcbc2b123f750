import { expect, test } from "vitest";
import { isMulticast } from "../../wire/ip.ts";
import { SITES } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { range } from "../support/tools.ts";

function setUp(count, group = "233.252.1.1", address = (n) => `192.0.2.${n}`) {
  const sim = new Sim();
  sim.publish("group.test", "233.252.7.7");
  const start = (n) =>
    sim.start({
      rloc: address(n),
      sites: SITES,
      eids: [`10.${n}.0.0/24`],
      decent: { mode: "push", group, key: "g", interface: "eth0" },
    });
  const nodes = range(count, 1).map(start);
  sim.run(100);
  sim.trace = [];
  const registers = () => sim.trace.filter(({ bytes, to }) => to.port === 4341 || bytes[0] >> 4 === 3);
  return { sim, nodes, start, registers };
}

const sizes = (nodes) => nodes.map(({ table }) => Object.keys(table).length);

test.each([
  ["233.252.1.1", (n) => `192.0.2.${n}`],
  ["ff05::1", (n) => `2001:db8:f::${n}`],
  ["group.test", (n) => `192.0.2.${n}`],
])("members of %s find each other with no seed, and a newcomer gets everything at once", (group, address) => {
  const { sim, nodes, start } = setUp(3, group, address);
  nodes.push(start(4));
  sim.run(50);
  expect(sizes(nodes)).toEqual([5, 5, 5, 5]);
  expect(nodes.map(({ drops }) => drops)).toEqual([{}, {}, {}, {}]);
});

test("a new EID is one Map-Register, which every member acknowledges", async () => {
  const { sim, nodes, registers } = setUp(4);
  await nodes[0].add("10.9.0.0/24");
  sim.run(5000);
  expect(registers().map(({ to }) => `${to.ip.join(".")}:${to.port}`)).toEqual(["233.252.1.1:4342"]);
  const states = nodes[0].show("registrations").filter(({ eid }) => eid === "10.9.0.0/24");
  expect(states.map(({ state }) => state)).toEqual(Array(4).fill("registered"));
});

test("refreshes and withdrawals are multicast too", () => {
  const { sim, nodes, registers } = setUp(4);
  sim.run(600_000);
  expect(sizes(nodes)).toEqual([5, 5, 5, 5]);
  nodes.pop().stop();
  expect(sizes(nodes)).toEqual([4, 4, 4]);
  expect(
    registers()
      .filter(({ to }) => !isMulticast(to.ip))
      .map(({ time }) => time),
  ).toEqual([]);
});

test("a member that multicast does not reach is sent what it missed", async () => {
  const { sim, nodes, registers } = setUp(3);
  sim.cut = ({ to, receiver }) => isMulticast(to.ip) && receiver[3] === 3;
  await nodes[0].add("10.9.0.0/24");
  sim.run(1100);
  expect(registers().map(({ to }) => to.ip.join("."))).toEqual(["233.252.1.1", "192.0.2.3"]);
  sim.run(600_000);
  expect(sizes(nodes)).toEqual([5, 5, 5]);
});

test("a group follows its DNS name to a new address, and starts from the last one during an outage", () => {
  const { sim, nodes } = setUp(3, "group.test");
  sim.publish("group.test", "233.252.8.8");
  sim.run(62_000);
  sim.dns = () => undefined;
  nodes[0] = nodes[0].restart();
  sim.run(200_000);
  for (const node of nodes) {
    expect(Object.keys(node.table)).toEqual([
      "10.1.0.0/24",
      "10.2.0.0/24",
      "10.3.0.0/24",
      "(0.0.0.0/0, 233.252.8.8/32)",
    ]);
    expect(node.members).toHaveLength(3);
  }
});
