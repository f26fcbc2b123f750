import { describe, expect, test } from "vitest";
import { ipAddress } from "../../../wire/address.ts";
import { parseIp } from "../../../wire/ip.ts";
import { RegisterFlag } from "../../../wire/map-register.ts";
import { identityOf, KEY, PROXY, record, SITES } from "../../support/peer.ts";
import { address, formsIn, isAligned, isolate, packetsIn, restartEmpty, server } from "../../support/scsp.ts";
import { Sim } from "../../support/sim.ts";
import { range } from "../../support/tools.ts";
import { at, EID, heal, setUp } from "./support.ts";

const many = (count) => range(count).map((n) => record(`10.2.${n >> 8}.${n & 255}`, address(9)));

function registerAll(etr, node, records) {
  for (let n = 0; n < records.length; n += 50)
    expect(etr.register(node, records.slice(n, n + 50))).toBeDefined();
}

describe("Cache State Update (RFC 2334 §2.3)", () => {
  test("a registration, its change and its withdrawal cross a line, losing a hop at each server", () => {
    const { sim, nodes, etr } = setUp();
    sim.trace = [];
    etr.register(nodes[0], at(9));
    expect(etr.lig(nodes[2], "10.1.0.1")).toEqual([`${EID} ${address(9)}`]);
    expect(packetsIn(sim.trace, 2).map(({ records }) => records[0].hops)).toEqual([1024, 1023]);
    etr.register(nodes[2], at(8));
    expect(nodes[0].table).toEqual({ [EID]: address(8) });
    etr.register(nodes[1], at(8, { ttl: 0 }));
    expect(nodes.map(({ table, drops }) => [table, drops])).toEqual(Array(3).fill([{}, {}]));
  });

  test("a flood ends in a ring", () => {
    const sim = new Sim();
    const nodes = range(4, 1).map((n) => server(sim, n, [(n % 4) + 1, ((n + 2) % 4) + 1]));
    sim.run(1000);
    sim.trace = [];
    sim.peer(address(9)).register(nodes[0], at(9));
    sim.run(5000);
    expect(nodes.map(({ table }) => table[EID])).toEqual(Array(4).fill(address(9)));
    expect(formsIn(sim.trace).length).toBeLessThanOrEqual(5);
  });

  test("a plain refresh extends the lifetime everywhere, with no full record", () => {
    const { sim, nodes, etr } = setUp();
    etr.register(nodes[0], at(9));
    sim.trace = [];
    for (const _ of range(5)) {
      sim.run(60_000);
      etr.register(nodes[0], at(9));
    }
    expect(formsIn(sim.trace)).toEqual(Array(10).fill("refresh"));
    expect(nodes[2].show("mappings")).toMatchObject([{ expiresIn: 180, from: [address(9)] }]);
  });

  test("only the newest version waits in the retransmit queue", () => {
    const { sim, nodes, etr } = setUp(2);
    sim.cut = isolate(2);
    for (const n of [5, 6, 7]) etr.register(nodes[0], at(n));
    expect(nodes[0].show("sync")).toMatchObject([{ queued: 1 }]);
    sim.trace = [];
    heal(sim, nodes);
    expect([nodes[1].table, formsIn(sim.trace)]).toEqual([{ [EID]: address(7) }, ["full"]]);
  });

  test("an entry that is gone when it is asked for is answered with a null record", () => {
    const { sim, nodes, etr } = setUp(2);
    etr.register(nodes[0], at(9));
    sim.cut = ({ to, bytes }) => to.port === 4343 && bytes[1] === 4;
    nodes[1] = restartEmpty(nodes[1]);
    sim.run(2000);
    expect(nodes[1].show("sync")).toMatchObject([{ alignment: "update", wanted: 1, progress: "31/32" }]);
    sim.run(220_000);
    sim.trace = [];
    heal(sim, nodes);
    expect([formsIn(sim.trace), packetsIn(sim.trace, 3)[0].records[0].isNull]).toEqual([["null"], true]);
  });

  test("past the last sequence number, and after a restart, changes are still news", () => {
    const { sim, nodes, etr } = setUp();
    nodes[0].system.scsp.cache.sequence = 0x7ffffffd;
    sim.trace = [];
    for (const n of [5, 6, 7]) {
      if (n === 7) nodes[0] = nodes[0].restart();
      sim.run(100);
      if (n === 7) sim.trace = undefined;
      etr.register(nodes[0], at(n));
      expect(nodes[2].table).toEqual({ [EID]: address(n) });
      if (sim.trace)
        expect(packetsIn(sim.trace, 2).at(-1).records[0].sequence).toBe(n === 5 ? 0x7ffffffe : -0x7fffffff);
    }
  });

  test("the largest records and the longest names get through in small packets, under loss", () => {
    const { sim, nodes, etr } = setUp(2, {
      mtu: 576,
      sites: [{ ...SITES[0], prefixes: ["10.0.0.0/8", "'n'"] }],
    });
    const entries = range(2000).map((n) => ({ level: 128, address: ipAddress(parseIp(`2001:db8::${n}`)) }));
    Object.assign(sim, { loss: 0, trace: [] });
    for (const each of [
      record(EID, [{ kind: "rle", entries }]),
      record(
        `'${"n".repeat(255)}'`,
        range(255).map((n) => `2001:db8::${n}`),
      ),
    ])
      etr.register(nodes[0], each);
    expect(Object.keys(nodes[1].table)).toHaveLength(2);
    sim.loss = 0.3;
    nodes[1] = restartEmpty(nodes[1]);
    sim.until(() => nodes[1].system.store.size("registered") === 2, 60_000);
    expect(nodes[1].table).toEqual(nodes[0].table);
    expect(sim.trace.filter(({ to, bytes }) => to.port === 4343 && bytes.length > 548)).toEqual([]);
  });
});

describe("what a synced registration keeps", () => {
  test("its remaining lifetime", () => {
    const { sim, nodes, etr } = setUp(2);
    etr.register(nodes[0], at(9));
    sim.run(100_000);
    nodes[1] = restartEmpty(nodes[1]);
    sim.run(79_000);
    expect(nodes[1].show("mappings")).toMatchObject([{ eid: EID, expiresIn: 1 }]);
    sim.run(1100);
    expect(nodes[1].table).toEqual({});
  });

  test.each([undefined, identityOf(1)])(
    "its replay nonce, even at a server that lost its disk",
    (identity) => {
      const { sim, nodes, etr } = setUp(2);
      const [old, current] = [5, 6].map((n) => etr.mapRegister(at(n), { identity }));
      etr.exchange(nodes[0], old);
      etr.exchange(nodes[0], current);
      nodes[1] = restartEmpty(nodes[1]);
      sim.run(1000);
      expect([etr.exchange(nodes[1], old), nodes[1].drops.replay, nodes[1].table]).toEqual([
        [],
        1,
        { [EID]: address(6) },
      ]);
      // An ETR may send one message to both of its Map-Servers.
      expect([etr.exchange(nodes[1], current).length, etr.exchange(nodes[1], current).length]).toEqual([
        1, 0,
      ]);
    },
  );

  test("its place among rivals, and its part in a merge", () => {
    const { sim, nodes, etr } = setUp(2);
    sim.cut = isolate(2);
    sim.run(10_000);
    for (const [index, node] of nodes.entries()) {
      const identity = identityOf(index + 1);
      etr.register(node, at(5 + index), { identity });
      etr.register(node, record("10.3.0.0/24", address(5 + index)), {
        identity,
        flags: PROXY | RegisterFlag.merge,
      });
    }
    heal(sim, nodes);
    expect(nodes.map(({ table }) => table)).toEqual(
      Array(2).fill({ [EID]: address(6), "10.3.0.0/24": `${address(5)} ${address(6)}` }),
    );
  });

  test.each([
    ["no-site", { sites: [{ ...SITES[0], prefixes: ["10.2.0.0/16"] }] }, {}],
    ["unknown-key-id", { sites: [{ ...SITES[0], "key-id": 4 }] }, {}],
    ["algorithm-refused", {}, { sites: [{ ...SITES[0], legacy: true }] }],
    ["table-full", { limits: { registrations: 1 } }, {}],
  ])("the local rules: %s", (reason, strict, lax) => {
    const sim = new Sim();
    const nodes = [server(sim, 1, [2], lax), server(sim, 2, [1], strict)];
    sim.run(100);
    const etr = sim.peer(address(9));
    for (const each of [...many(1), at(9)]) etr.register(nodes[0], each);
    heal(sim, nodes);
    expect([nodes[1].table[EID], Object.keys(nodes[1].drops)]).toEqual([undefined, [reason]]);
  });
});

describe.each([false, true])("a stale peer brings nothing back (legacy: %s)", (legacy) => {
  function partitioned(first = {}, ttl = 10) {
    const { sim, nodes, etr } = setUp(3, { sites: [{ ...SITES[0], legacy }] });
    etr.register(nodes[0], at(9, { ttl }), first);
    sim.cut = isolate(3);
    sim.run(10_000);
    const seen = [];
    const healed = () => {
      for (const { system } of nodes.slice(0, 2)) system.store.watch(({ after }) => seen.push(after));
      expect(nodes[2].table).toEqual({ [EID]: address(9) });
      heal(sim, nodes);
      expect([seen, ...nodes.map(({ table }) => table)]).toEqual([[], {}, {}, {}]);
    };
    return { sim, nodes, etr, healed };
  }

  test("after a withdrawal, though the server that took it has lost its memory", () => {
    const { sim, nodes, etr, healed } = partitioned();
    etr.register(nodes[0], at(9, { ttl: 0 }));
    nodes[0] = restartEmpty(nodes[0]);
    sim.run(1000);
    nodes[1] = restartEmpty(nodes[1]);
    sim.run(100_000);
    healed();
  });

  test("after a shorter lifetime has run out", () => {
    const { sim, nodes, etr, healed } = partitioned({ flags: PROXY | RegisterFlag.useTtl }, 60);
    etr.register(nodes[0], at(9));
    sim.run(1_000_000);
    healed();
  });
});

test("a withdrawal outlasts a long registration that was taken beyond a partition", () => {
  const { sim, nodes, etr } = setUp(2);
  sim.cut = isolate(2);
  sim.run(10_000);
  etr.register(nodes[1], at(9, { ttl: 600 }), { flags: PROXY | RegisterFlag.useTtl });
  etr.register(nodes[0], at(9, { ttl: 0 }));
  sim.run(400_000);
  heal(sim, nodes);
  expect(nodes.map(({ table }) => table)).toEqual([{}, {}]);
});

test("what a restarted server learns from one side reaches the other, though that is still aligning", () => {
  const { sim, nodes, etr } = setUp();
  registerAll(etr, nodes[0], many(3000));
  sim.cut = isolate(3);
  sim.run(10_000);
  registerAll(
    etr,
    nodes[0],
    many(3000).map((each) => ({ ...each, ttl: 0 })),
  );
  nodes[1] = restartEmpty(nodes[1]);
  sim.delay = 20;
  sim.cut = () => false;
  sim.run(20_000);
  expect(nodes.map(({ system }) => system.store.size("registered"))).toEqual([0, 0, 0]);
});

describe("while aligning", () => {
  test("a peer that broke off its alignment long ago is waited for again", () => {
    const sim = new Sim();
    sim.cut = ({ to, bytes }) => to.port === 4343 && bytes[1] === 1;
    const [node, other] = [server(sim, 1, [2]), server(sim, 2, [1])];
    sim.run(1000);
    other.kill();
    sim.run(70_000);
    other.restart();
    sim.run(1000);
    expect(sim.peer(address(8)).lig(node, "10.1.0.1")).toBeUndefined();
  });

  test("a restarted server gives right answers or none", () => {
    const { sim, nodes, etr } = setUp(2);
    registerAll(etr, nodes[0], many(2000));
    sim.delay = 25;
    nodes[1] = restartEmpty(nodes[1]);
    const client = sim.peer(address(8));
    for (let n = 0; !isAligned(nodes[1]); n += 7)
      client.exchange(nodes[1], client.ecm(`10.2.${(n >> 8) % 7}.${n & 255}`), 5);
    const answers = client.received("map-reply").map(({ message }) => message.records[0].locators.length);
    expect([new Set(answers), nodes[1].drops.aligning > 10]).toEqual([new Set([1]), true]);
    sim.run(100);
    expect([nodes[1].table, client.lig(nodes[1], "10.128.0.1", 60)]).toEqual([
      nodes[0].table,
      ["10.128.0.0/9 negative 1"],
    ]);
  });

  test("a server whose peers are all down takes registrations at once, and denies after three seconds", () => {
    const sim = new Sim();
    const node = server(sim, 1, [2, 3]);
    const etr = sim.peer(address(9));
    etr.register(node, at(9));
    expect(["10.1.0.1", "128.0.0.1", "10.128.0.1"].map((eid) => etr.lig(node, eid))).toEqual([
      [`${EID} ${address(9)}`],
      ["128.0.0.0/1 negative 15"],
      undefined,
    ]);
    sim.run(3000);
    expect(etr.lig(node, "10.128.0.1")).toEqual(["10.128.0.0/9 negative 1"]);
  });

  test("an alignment that never ends holds negative replies back for a minute", () => {
    const sim = new Sim();
    sim.cut = ({ to, bytes }) => to.port === 4343 && bytes[1] === 1;
    const [node] = [server(sim, 1, [2]), server(sim, 2, [1])];
    const client = sim.peer(address(8));
    sim.run(59_000);
    expect(client.lig(node, "10.1.0.1")).toBeUndefined();
    sim.run(2000);
    expect(client.lig(node, "10.1.0.1")).toEqual(["10.0.0.0/8 negative 1"]);
  });
});

test.each([
  [{ scsp: { peers: address(2) } }, /scsp.key: this is missing/],
  [{ scsp: { key: KEY } }, /scsp.peers: this is missing; list the other Map-Servers/],
  [
    { scsp: { key: KEY, peers: address(2) }, "map-servers": address(3) },
    /scsp: this has no effect on a node that is no Map-Server/,
  ],
  [{ scsp: { key: KEY, peers: address(2), algorithm: "md5" } }, /hmac-md5/],
  [
    { scsp: { key: KEY, peers: address(2) }, layers: { group: "233.252.2.2", key: "k", scsp: { key: KEY } } },
    /another scsp block has group-id 1/,
  ],
])("a bad configuration is explained: %j", (settings, message) => {
  expect(() => new Sim().start({ rloc: address(1), sites: SITES, ...settings })).toThrow(message);
});
