import { createHash } from "node:crypto";
import { describe, expect, test } from "vitest";
import { parseEid } from "../../wire/eid-text.ts";
import { brief, SITES } from "../support/peer.ts";
import { Sim, START_GRACE } from "../support/sim.ts";
import { range } from "../support/tools.ts";

const DECENT = { mode: "pull", domain: "ms.test", modulus: 4, "lookup-lengths": { "10.0.0.0/8": 24 } };
const address = (n) => `192.0.2.${n}`;
const setOf = (block) => createHash("sha256").update(`[0]${block}`).digest()[31] % 4;
/** Set n is served by hosts 2n+1 and 2n+2. */
const hostsOf = (block) => [setOf(block) * 2 + 1, setOf(block) * 2 + 2];

function setUp(eidsByHost = {}) {
  const sim = new Sim();
  for (const n of range(4)) sim.publish(`${n}.ms.test`, address(2 * n + 1), address(2 * n + 2));
  const start = (n, settings) =>
    sim.start({ rloc: address(n), sites: SITES, eids: eidsByHost[n], decent: DECENT, ...settings });
  // Hosts 9 and 10 are in no set.
  const nodes = range(10, 1).map((n) => start(n));
  sim.run(START_GRACE);
  const holders = (eid) => range(10, 1).filter((n) => nodes[n - 1].table[eid]);
  return { sim, nodes, start, holders, client: sim.peer(address(99), 40_000), node: (n) => nodes[n - 1] };
}

test("each prefix is stored only where it hashes, and resolves from every node", () => {
  const blocks = range(12).map((n) => `10.1.${n}.0/24`);
  const { nodes, holders, client } = setUp({ 1: blocks.slice(0, 6), 9: blocks.slice(6) });
  for (const [n, block] of blocks.entries()) {
    expect(holders(block)).toEqual(hostsOf(block));
    for (const node of nodes)
      expect(client.lig(node, `10.1.${n}.77`)).toEqual([`${block} ${address(n < 6 ? 1 : 9)}`]);
  }
  expect(nodes.map(({ drops }) => drops)).toEqual(Array(10).fill({}));
});

describe("the two rules", () => {
  test("a prefix wider than a block, or with no lookup-length, is found for every address", () => {
    const { node, holders, client } = setUp({ 9: ["10.1.0.0/16", "2001:db8:1::/48"] });
    expect([holders("10.1.0.0/16"), holders("2001:db8:1::/48")]).toEqual([range(8, 1), range(8, 1)]);
    for (const n of range(40, 1)) {
      expect(client.lig(node(10), `10.1.${n}.1`)).toEqual([`10.1.${n}.0/24 192.0.2.9`]);
      expect(client.lig(node(1), `2001:db8:1::${n}`)).toEqual([`2001:db8:1::${n}/128 192.0.2.9`]);
    }
  });

  test.each([true, false])("no answer hides another set's more-specific (proxy-reply: %s)", (proxy) => {
    const { nodes, client } = setUp({
      9: [{ prefix: "10.1.0.0/16", "proxy-reply": proxy }],
      10: ["10.1.5.0/24"],
    });
    for (const node of nodes) {
      expect(client.lig(node, "10.1.4.1")).toEqual(["10.1.4.0/24 192.0.2.9"]);
      expect(client.lig(node, "10.1.5.1")).toEqual(["10.1.5.0/24 192.0.2.10"]);
    }
  });

  test("a negative reply stays within its block inside the sites, and is the widest outside them", () => {
    const { nodes, client } = setUp({ 9: ["10.1.0.0/25"] });
    for (const node of nodes) {
      const answers = ["10.7.7.7", "10.1.0.200", "10.6.0.0/16", "2001:db8::1", "200.0.0.1"].flatMap((eid) =>
        client.lig(node, eid),
      );
      expect(answers).toEqual([
        "10.7.7.0/24 negative 1",
        "10.1.0.128/25 negative 1",
        "10.6.0.0/24 negative 1",
        "2001:db8::1/128 negative 1",
        "128.0.0.0/1 negative 15",
      ]);
    }
  });
});

describe("lookups", () => {
  const BLOCK = "10.1.0.0/24";
  const FOUND = [`${BLOCK} 192.0.2.9`];
  const [first, second] = hostsOf(BLOCK);

  test("a forwarded request is answered straight to the client, by the set's servers in turn", () => {
    const { node, client } = setUp({ 9: [BLOCK] });
    for (const _ of range(4)) client.lig(node(10), "10.1.0.1");
    expect(client.inbox.map(({ from }) => from.ip[3])).toEqual([first, second, first, second]);
  });

  test("a node in the set answers its own ITR with no packet", () => {
    const { sim, node } = setUp({ 9: [BLOCK] });
    sim.trace = [];
    let answer = [];
    node(second).system.itr.resolve(parseEid("10.1.0.1"), ({ records }) => {
      answer = records.map(brief);
    });
    sim.run(0);
    expect([answer, sim.trace]).toEqual([FOUND, []]);
  });

  test.each([first, second])(
    "with server %i dead, a client's single request still succeeds, and later ones do not wait",
    (dead) => {
      const { node, client } = setUp({ 9: [BLOCK] });
      for (const _ of range(2)) client.lig(node(10), "10.1.0.1");
      node(dead).kill();
      for (const n of range(2, 2)) expect(client.lig(node(10), `10.1.0.${n}`, 750)).toEqual(FOUND);
      for (const _ of range(4)) expect(client.lig(node(10), "10.1.0.1", 5)).toEqual(FOUND);
    },
  );

  test("a node that knows only its own site still resolves the others'", () => {
    const { sim, start, client } = setUp({ 9: [BLOCK] });
    const edge = start(11, { sites: [{ name: "own", key: "k", prefixes: ["172.16.0.0/12"] }] });
    sim.run(10);
    expect(client.lig(edge, "10.1.0.1")).toEqual(FOUND);
  });

  test("an IPv4 client is served by an IPv6 set through a dual-stack node, and registrations reach A and AAAA", () => {
    const sim = new Sim();
    const decent = { ...DECENT, modulus: 1 };
    sim.publish("0.ms.test", "2001:db8:f::1");
    const servers = ["2001:db8:f::1", address(2)].map((rloc) => sim.start({ rloc, sites: SITES, decent }));
    const dual = sim.start({ rloc: [address(9), "2001:db8:f::9"], sites: SITES, eids: [BLOCK], decent });
    sim.run(100);
    expect(sim.peer(address(99), 40_000).lig(dual, "10.1.0.1")).toEqual([`${BLOCK} 192.0.2.9 2001:db8:f::9`]);
    sim.publish("0.ms.test", "2001:db8:f::1", address(2));
    sim.run(60_000);
    expect(servers.map(({ table }) => Object.keys(table))).toEqual([[BLOCK], [BLOCK]]);
  });

  test("failover crosses to a server of the other address family", () => {
    const sim = new Sim();
    const decent = { ...DECENT, modulus: 1 };
    sim.publish("0.ms.test", address(1), "2001:db8:f::2");
    const [dead] = [address(1), "2001:db8:f::2"].map((rloc) => sim.start({ rloc, sites: SITES, decent }));
    const dual = sim.start({ rloc: [address(9), "2001:db8:f::9"], sites: SITES, eids: [BLOCK], decent });
    sim.run(100);
    dead.kill();
    expect(sim.peer(address(99), 40_000).lig(dual, "10.1.0.1", 600)).toEqual([
      `${BLOCK} 192.0.2.9 2001:db8:f::9`,
    ]);
  });

  test("a forwarder repeats one EID's question once a second at most (RFC 9301 §5.3)", () => {
    const { sim, node, client } = setUp({ 9: [BLOCK] });
    const before = node(10).node.dispatcher.received["map-reply"];
    for (const _ of range(45)) client.lig(node(10), "10.1.0.1");
    sim.run(50);
    expect(node(10).node.dispatcher.received["map-reply"] - before).toBe(2);
  });

  test("a server that DNS knows by its second RLOC reaches an ETR that answers for itself", () => {
    const sim = new Sim();
    const decent = { ...DECENT, modulus: 1 };
    sim.publish("0.ms.test", address(2));
    const server = sim.start({ rloc: [address(1), address(2)], sites: SITES, decent });
    sim.start({ rloc: address(9), sites: SITES, eids: [{ prefix: BLOCK, "proxy-reply": false }], decent });
    sim.run(100);
    const answers = [];
    server.system.itr.resolve(parseEid("10.1.0.1"), ({ records }) => answers.push(...records));
    sim.run(100);
    expect(answers).toMatchObject([{ eid: parseEid(BLOCK), authoritative: true }]);
  });

  test("no answer for a name or a range of groups may be kept where it could hide another set's", () => {
    const sim = new Sim();
    for (const n of range(4)) sim.publish(`${n}.ms.test`, address(n + 1));
    const sites = [{ name: "s", key: "k", prefixes: ["'h'", "(*, 232.0.0.0/8)"] }];
    const eids = (n) => (n === 5 ? ["'hostname1'", "(*, 232.1.1.1)"] : []);
    const nodes = range(5, 1).map((n) =>
      sim.start({ rloc: address(n), sites, eids: eids(n), decent: { ...DECENT, "hash-mask": 10 } }),
    );
    sim.run(START_GRACE);
    const client = sim.peer(address(99));
    for (const node of nodes) {
      expect(["(*, 232.0.0.0/8)", "'host'"].map((eid) => client.ask(node, eid).records[0].ttl)).toEqual([
        0, 0,
      ]);
      expect(["'hostname1'", "232.1.1.1"].flatMap((eid) => client.lig(node, eid))).toEqual([
        "'hostname1' 192.0.2.5",
        "232.1.1.1/32 rle(192.0.2.5)",
      ]);
    }
  });

  test("nodes that disagree on who serves a set do not loop", () => {
    const sim = new Sim();
    const nodes = [1, 2, 3].map((n) => {
      sim.publish(`0.view${n}.test`, address((n % 3) + 1));
      return sim.start({
        rloc: address(n),
        sites: SITES,
        decent: { ...DECENT, modulus: 1, domain: `view${n}.test` },
      });
    });
    sim.run(10);
    sim.trace = [];
    sim.peer(address(99)).ask(nodes[0], "10.1.0.1", 60_000);
    expect(sim.trace.length).toBeLessThan(20);
    expect(nodes[0].drops).toEqual({ loop: 1 });
  });
});

test("a set with no DNS records is reported, and used as soon as it has some", () => {
  const sim = new Sim();
  const node = sim.start({
    rloc: address(1),
    sites: SITES,
    eids: ["10.1.0.0/24"],
    decent: { ...DECENT, modulus: 1 },
  });
  const client = sim.peer(address(99));
  expect(client.lig(node, "10.1.0.1")).toBeUndefined();
  expect(node.show("sets")).toMatchObject([{ name: "0.ms.test", problem: "no such name (NXDOMAIN)" }]);
  expect([node.show("registrations")[0].state, node.drops]).toEqual(["no-map-server", { "no-route": 1 }]);
  sim.publish("0.ms.test", address(1));
  sim.run(1100);
  expect(client.lig(node, "10.1.0.1")).toEqual(["10.1.0.0/24 192.0.2.1"]);
});
