import { describe, expect, test } from "vitest";
import { readTlvs } from "../../../decent/dncp/tlv.ts";
import { Trust } from "../../../decent/dncp/trust.ts";
import { KEY, SITES } from "../../support/peer.ts";
import { address, SYNC_KEY } from "../../support/scsp.ts";
import { Sim } from "../../support/sim.ts";
import { range } from "../../support/tools.ts";

const PSK = { key: "agree-secret" };
const PUSH = { mode: "push", group: "233.252.1.1", key: "group-secret", seeds: [address(1)] };
const PULL = { mode: "pull", domain: "ms.test", modulus: 2, "lookup-lengths": { "10.0.0.0/8": 24 } };

const agreeOn = (nodes, count = nodes.length) =>
  nodes.every(
    ({
      node: {
        dncp: { engine },
      },
    }) => engine.nodes.length === count && engine.hash === nodes[0].node.dncp.engine.hash,
  );
const problemsAt = async (node) =>
  (await node.ask({ command: "doctor" }))
    .filter(({ level }) => level === "problem")
    .map(({ subject, message }) => `${subject}: ${message}`);

describe("doctor", () => {
  function pullSystem(odd) {
    const sim = new Sim();
    for (const set of range(3)) sim.publish(`${set}.ms.test`, ...range(3, 1).map(address));
    sim.publish("0.other.test", address(1), address(3));
    const nodes = range(3, 1).map((n) =>
      sim.start({ rloc: address(n), sites: SITES, decent: PULL, dncp: PSK, ...(n === 3 && odd) }),
    );
    sim.run(3000);
    return { sim, nodes };
  }

  test.each([
    [{ sites: [{ ...SITES[0], name: "renamed", prefixes: SITES[0].prefixes.toReversed() }] }, []],
    [{ decent: { ...PULL, modulus: 3 } }, ["its modulus is 3, and this node's is 2"]],
    [
      { decent: { ...PULL, hash: "lispers.net", "hash-mask": 9 } },
      ["its hash is lispers.net, and this node's is rfc9962", "its hash-mask is 9, and this node's is none"],
    ],
    [
      { decent: { ...PULL, "lookup-lengths": {} } },
      ["its lookup-lengths is none, and this node's is 10.0.0.0/8=24"],
    ],
    [{ decent: { ...PULL, domain: "other.test" } }, ["its domain is other.test, and this node's is ms.test"]],
    [{ sites: [{ ...SITES[0], key: "mistyped" }] }, ["its keys differ from this node's"]],
    [{ sites: [{ ...SITES[0], legacy: true }] }, ["its sites differ from this node's"]],
  ])("names the node and the setting: %j", async (odd, messages) => {
    const { nodes } = pullSystem(odd);
    for (const node of nodes.slice(0, 2))
      expect(await problemsAt(node)).toEqual(messages.map((message) => `${address(3)}: ${message}`));
    expect(
      nodes[0].show("agreement").map(({ rlocs, differences }) => [rlocs[0], differences.length]),
    ).toEqual([
      [address(1), 0],
      [address(2), 0],
      [address(3), messages.length],
    ]);
  });

  test("what is shown of the keys is alike where they are, and no test for a guess", () => {
    const [first, second] = [1, 2].map(
      (seed) =>
        new Sim(seed).start({ rloc: address(1), sites: SITES, decent: PUSH, dncp: PSK }).show("agreement")[0],
    );
    expect(first.settings.keys).not.toBe(second.settings.keys);
    const rows = pullSystem({}).nodes[0].show("agreement");
    expect(new Set(rows.map(({ settings }) => settings.keys)).size).toBe(1);
    expect(JSON.stringify(rows)).not.toMatch(new RegExp(`${KEY}|salt`));
  });

  test("a wrong DNCP key is refused, counted and reported", async () => {
    const { nodes } = pullSystem({ dncp: { key: "other" } });
    expect([await problemsAt(nodes[0]), nodes[0].drops.untrusted > 0]).toEqual([
      [`${address(3)}: the TLS handshake failed`],
      true,
    ]);
  });

  test("without DNCP it finds missing names, silent servers and refusals, and forgets what is over", async () => {
    const sim = new Sim();
    sim.publish("0.ms.test", address(1), address(2));
    const eids = ["10.1.0.0/16"];
    const server = sim.start({ rloc: address(1), sites: SITES, decent: { ...PULL, modulus: 1 } });
    const xtr = sim.start({ rloc: address(9), sites: [{ ...SITES[0], key: "wrong" }], eids, decent: PULL });
    sim.run(5000);
    expect(await problemsAt(xtr)).toEqual([
      "1.ms.test: no such name (NXDOMAIN)",
      ...[1, 2].map((n) => expect.stringContaining(`${address(n)}: it does not confirm 10.1.0.0/16`)),
    ]);
    expect(await problemsAt(server)).toEqual([
      expect.stringMatching(/^192.0.2.9:4342: refused here lately: .*wrong MAC/),
    ]);
    xtr.kill();
    sim.run(130_000);
    expect(await problemsAt(server)).toEqual([]);
  });
});

describe("peers", () => {
  test("are found by multicast alone, on a dense link too, and a read-only node sees them unseen", () => {
    const sim = new Sim();
    const start = (n, dncp) => sim.start({ rloc: address(n), sites: SITES, dncp: { ...PSK, ...dncp } });
    const nodes = range(14, 1).map((n) => start(n, { interface: "eth0" }));
    const watcher = start(99, { peers: address(3), "read-only": true });
    sim.run(120_000);
    expect(agreeOn([...nodes, watcher], 14)).toBe(true);
    // A few stay under the limit once the rest have fallen silent.
    const counts = nodes[0].node.dncp.engine.nodes.map(({ peers }) => peers.size);
    expect([
      counts.pop(),
      Math.max(...counts) <= 8,
      counts.filter((count) => count === 1).length >= 5,
    ]).toEqual([13, true, true]);
    sim.trace = [];
    watcher.kill();
    sim.run(100_000);
    expect([agreeOn(nodes), sim.trace.length <= 13 * 10 + 20]).toEqual([true, true]);
  });

  test("100 nodes converge after loss, a partition and an identifier collision, and then send only keep-alives", {
    tags: "slow",
  }, () => {
    const sim = Object.assign(new Sim(), { loss: 0.2 });
    const hosts = range(100, 1);
    sim.publish("0.ms.test", ...hosts.map(address));
    const start = (n, files) =>
      sim.start({ rloc: address(n), sites: SITES, decent: { ...PULL, modulus: 1 }, dncp: PSK }, files);
    const nodes = hosts.slice(0, 99).map((n) => start(n));
    sim.until(() => agreeOn(nodes), 120_000, 500);
    sim.cut = ({ from, to }) => (from.ip[3] % 3 === 0) !== (to.ip[3] % 3 === 0);
    sim.until(
      () =>
        agreeOn(nodes.filter((_, index) => index % 3 === 2)) &&
        agreeOn(nodes.filter((_, index) => index % 3 !== 2)),
      200_000,
      500,
    );
    nodes.push(start(100, new Map(nodes[49].files)));
    sim.cut = () => false;
    sim.until(() => agreeOn(nodes), 200_000, 500);
    expect(nodes.some(({ drops }) => drops["id-collision"])).toBe(true);
    sim.loss = 0;
    sim.run(60_000);
    sim.trace = [];
    sim.run(100_000);
    const links = nodes[0].node.dncp.engine.nodes.reduce((total, { peers }) => total + peers.size, 0);
    expect(new Set(sim.trace.flatMap(({ bytes }) => readTlvs(bytes).map(({ type }) => type)))).toEqual(
      new Set([4]),
    );
    expect([agreeOn(nodes), links <= 600, sim.trace.length <= links * 10]).toEqual([true, true, true]);
  });
});

describe("trust by consensus (RFC 7787 §8.3)", () => {
  const fingerprintOf = (node) => node.files.get("certificate");
  const trust = (node, action, other) =>
    node.ask({ command: "trust", action, who: other && fingerprintOf(other), duration: 5000 });
  const verdictAt = async (node, other) =>
    (await trust(node, "list")).find(({ fingerprint }) => fingerprint === fingerprintOf(other))?.verdict;

  /** Host 1 founds the group, and admits 2 and 3. */
  async function setUp() {
    const sim = new Sim();
    const start = (n, dncp) =>
      sim.start({
        rloc: address(n),
        sites: SITES,
        eids: [`10.${n}.0.0/24`],
        decent: PUSH,
        scsp: { key: SYNC_KEY },
        dncp: { trust: "consensus", "first-use": n > 1, ...dncp },
      });
    const nodes = [start(1)];
    for (const n of [2, 3]) {
      nodes.push(start(n));
      await trust(nodes[0], "allow", nodes.at(-1));
      sim.until(() => agreeOn(nodes), 30_000, 100);
    }
    sim.run(10_000);
    return { sim, nodes, start };
  }

  test("one allow at one member admits a node, and one deny at another puts it out of DNCP, push and SCSP", async () => {
    const { sim, nodes, start } = await setUp();
    const newcomer = start(4);
    sim.run(20_000);
    expect([agreeOn(nodes), await verdictAt(nodes[2], newcomer), nodes[0].drops.untrusted > 0]).toEqual([
      true,
      "neutral",
      true,
    ]);
    await trust(nodes[2], "allow", newcomer);
    sim.until(() => agreeOn([...nodes, newcomer]), 20_000, 100);
    expect(await verdictAt(nodes[0], newcomer)).toBe("configured-trust");

    await nodes[1].ask({ command: "trust", action: "deny", who: address(4) });
    sim.run(2000);
    newcomer.add("10.44.0.0/24");
    nodes[0].add("10.11.0.0/24");
    const isOut = () => {
      expect(agreeOn(nodes)).toBe(true);
      for (const node of nodes)
        expect([
          node.members.length,
          node.show("sync").length,
          Object.keys(node.table).filter((eid) => eid.startsWith("10.4")),
        ]).toEqual([3, 2, []]);
      expect(newcomer.table["10.11.0.0/24"]).toBeUndefined();
    };
    sim.run(70_000);
    isOut();
    for (const index of range(3)) nodes[index] = nodes[index].restart();
    sim.run(70_000);
    isOut();
    expect((await trust(nodes[0], "allow", newcomer))[0].verdict).toBe("configured-distrust");
    await trust(nodes[1], "allow", newcomer);
    sim.until(() => agreeOn([...nodes, newcomer]) && nodes[0].table["10.44.0.0/24"], 130_000, 500);
  });

  test("cached verdicts stand when the node that gave them has gone, through a restart, and are announced once", async () => {
    const { sim, nodes, start } = await setUp();
    const outcast = start(4);
    await trust(nodes[0], "deny", outcast);
    sim.run(1000);
    nodes.shift().kill();
    for (const index of range(2)) nodes[index] = nodes[index].restart();
    sim.run(90_000);
    expect([agreeOn(nodes), await verdictAt(nodes[0], nodes[1]), await verdictAt(nodes[1], outcast)]).toEqual(
      [true, "cached-trust", "cached-distrust"],
    );
    const { engine } = nodes[0].node.dncp;
    expect(
      engine.nodes.flatMap(({ tlvs }) => tlvs.filter(({ type, value }) => type === 10 && value[0] === 2)),
    ).toHaveLength(1);
    const { hash } = engine;
    sim.run(60_000);
    expect(engine.hash).toBe(hash);
  });

  test("a window admits the first to come and no second, and preconfigured trust needs no command", async () => {
    const { sim, nodes, start } = await setUp();
    const knowing = { "first-use": false, trusted: fingerprintOf(nodes[0]), peers: address(1) };
    await trust(nodes[0], "window");
    const first = start(4, knowing);
    sim.run(1000);
    const second = start(5, knowing);
    sim.run(20_000);
    expect([agreeOn([...nodes, first]), await verdictAt(nodes[1], second)]).toEqual([true, "neutral"]);
    second.kill();
    sim.run(620_000);
    expect(await verdictAt(nodes[1], second)).toBeUndefined();
  });

  test("a denial holds while the denier is away, and at a member that comes later", async () => {
    const { sim, nodes, start } = await setUp();
    await trust(nodes[1], "deny", nodes[2]);
    sim.run(1000);
    nodes[1].kill();
    const late = start(5, { peers: address(1) });
    await trust(nodes[0], "allow", late);
    sim.run(90_000);
    expect([agreeOn([nodes[0], late]), await verdictAt(nodes[0], nodes[2])]).toEqual([
      true,
      "cached-distrust",
    ]);
    const outcast = nodes[2].restart({ dncp: undefined, decent: { ...PUSH, seeds: address(5) } });
    outcast.add("10.33.0.0/24");
    sim.run(70_000);
    expect([late.table["10.33.0.0/24"], outcast.table["10.5.0.0/24"]]).toEqual([undefined, undefined]);
  });

  test("denying an authority puts out the nodes that it signed", async () => {
    const { sim, nodes } = await setUp();
    const who = "ab".repeat(32);
    await nodes[0].ask({ command: "trust", action: "allow", who });
    const signed = sim.start(
      { ...nodes[2].settings, rloc: address(4), eids: ["10.4.0.0/24"] },
      new Map([["issuer", who]]),
    );
    sim.until(() => agreeOn([...nodes, signed]), 30_000, 100);
    await nodes[1].ask({ command: "trust", action: "deny", who });
    sim.run(2000);
    expect(nodes.map(({ table }) => table["10.4.0.0/24"])).toEqual([undefined, undefined, undefined]);
  });

  test("an address that comes back with an allowed certificate stays in when DNCP loses it", async () => {
    const { sim, nodes, start } = await setUp();
    await trust(nodes[0], "deny", nodes[2]);
    sim.run(1000);
    nodes[2].kill();
    nodes[2] = start(3);
    await trust(nodes[0], "allow", nodes[2]);
    sim.until(() => agreeOn(nodes) && nodes[0].table["10.3.0.0/24"], 90_000, 500);
    sim.cut = ({ from, to }) => to.port === 4344 && [from, to].some(({ ip }) => ip[3] === 3);
    sim.run(60_000);
    expect([agreeOn(nodes.slice(0, 2)), nodes[0].table["10.3.0.0/24"]]).toEqual([true, address(3)]);
  });

  test("first use is not spent on another newcomer", async () => {
    const { sim, nodes, start } = await setUp();
    const [other, newcomer] = [
      start(5, { peers: address(4) }),
      start(4, { peers: [address(5), address(1)] }),
    ];
    sim.run(5000);
    await trust(nodes[0], "allow", newcomer);
    sim.until(() => agreeOn([...nodes, newcomer]), 30_000, 100);
    expect(await verdictAt(nodes[0], other)).toBe("neutral");
  });

  test("first use is for a node that trusts no one yet", async () => {
    const { sim, nodes, start } = await setUp();
    const stranger = start(9, { "first-use": false });
    const restarted = nodes[1].restart({ dncp: { ...nodes[1].settings.dncp, peers: address(9) } });
    sim.run(5000);
    expect(await verdictAt(restarted, stranger)).toBe("neutral");
  });
});

test.each([
  [{ dncp: { peers: address(2) } }, /dncp.key: this is missing/],
  [{ dncp: PSK }, /dncp.peers: this is missing/],
  [
    { dncp: { ...PSK, peers: address(2), "first-use": true } },
    /first-use: this has no effect with trust: psk/,
  ],
  [{ dncp: { trust: "consensus", peers: address(2), trusted: "ab:cd" } }, /not a SHA-256 fingerprint/],
  [{ dncp: { ca: "none.pem", peers: address(2) } }, /dncp.ca: cannot read this file/],
  [{ decent: { ...PULL, modulus: undefined } }, /modulus: this is missing/],
])("a bad configuration is explained: %j", (settings, message) => {
  expect(() => new Sim().start({ rloc: address(1), sites: SITES, ...settings })).toThrow(message);
});

test("two nodes with different one-letter names for a certificate settle", () => {
  const host = {
    clock: { now: () => 0 },
    disk: { read: () => undefined, writeNow: () => undefined },
    log: { info: () => undefined },
  };
  const pair = ["a", "b"].map((name) => {
    const own = { fingerprint: name.repeat(64), name };
    const trust = new Trust(host, { own, preconfigured: [], firstUse: false, onChange: () => undefined });
    trust.configure({ fingerprint: "c".repeat(64), name }, true);
    return trust;
  });
  const exchange = () => {
    const published = pair.map((trust) => trust.tlvs().flatMap((bytes) => [...readTlvs(bytes)]));
    for (const [index, trust] of pair.entries())
      trust.observe([{ id: String(1 - index), tlvs: published[1 - index] }], String(index));
    return pair.map((trust) => trust.tlvs());
  };
  exchange();
  expect(exchange()).toEqual(exchange());
});
