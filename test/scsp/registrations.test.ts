import { describe, expect, test } from "vitest";
import { ipAddress } from "../../wire/address.ts";
import { parseIp } from "../../wire/ip.ts";
import { RegisterFlag } from "../../wire/map-register.ts";
import { identityOf, KEY, PROXY, record, SITES } from "../support/peer.ts";
import {
  address,
  formsIn,
  isAligned,
  isolate,
  line,
  packetsIn,
  restartEmpty,
  SYNC_KEY,
  server,
} from "../support/scsp.ts";
import { Sim } from "../support/sim.ts";
import { range } from "../support/tools.ts";

const EID = "10.1.0.0/24";
const at = (n, fields) => record(EID, address(n), fields);
const many = (count) => range(count).map((n) => record(`10.2.${n >> 8}.${n & 255}`, address(9)));

function setUp(count = 3, settings = {}) {
  const sim = new Sim();
  return { sim, nodes: line(sim, count, settings), etr: sim.peer(address(9)) };
}

function heal(sim, nodes) {
  sim.cut = () => false;
  sim.run(3000);
  expect(nodes.filter((node) => !isAligned(node))).toEqual([]);
}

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
    nodes[0].system.sync.cache.sequence = 0x7ffffffd;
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
    const answers = client.inbox.map(({ message }) => message.records[0].locators.length);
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

describe("with LISP-Decent", () => {
  const scsp = { key: SYNC_KEY };
  const PUSH = { mode: "push", group: "233.252.1.1", key: "group-secret", seeds: [address(1)] };
  const member = (sim, n) =>
    sim.start({ rloc: address(n), sites: SITES, eids: [`10.${n}.1.0/24`], decent: PUSH, scsp });

  function group(count) {
    const sim = new Sim();
    const nodes = range(count, 1).map((n) => member(sim, n));
    sim.run(5000);
    expect(nodes.filter((node) => !isAligned(node))).toEqual([]);
    return { sim, nodes, etr: sim.peer(address(99)) };
  }

  test("what push delivers is not sent round again, and a newcomer gets an outsider's EIDs", () => {
    const { sim, nodes, etr } = group(4);
    sim.trace = [];
    etr.register(nodes[0], at(99));
    nodes[1].add("10.77.0.0/24");
    sim.run(70_000);
    sim.cut = isolate(2);
    sim.run(10_000);
    heal(sim, nodes);
    expect([formsIn(sim.trace), packetsIn(sim.trace, 1).length > 0]).toEqual([[], true]);
    const newcomer = member(sim, 5);
    sim.run(1500);
    expect(newcomer.table).toEqual(nodes[0].table);
    expect([newcomer.table[EID], newcomer.show("sync").length]).toEqual([address(99), 4]);
  });

  test("the only seed, restarted with nothing, finds its group by the Hellos and denies nothing", () => {
    const { nodes, etr } = group(3);
    const seed = restartEmpty(nodes[0]);
    const answers = range(50).flatMap(() => etr.lig(seed, "10.3.1.1", 100) ?? []);
    expect([new Set(answers), answers.length > 30]).toEqual([new Set([`10.3.1.0/24 ${address(3)}`]), true]);
  });

  test("a pull server that an xTR or a relay cannot reach is kept right by its set", () => {
    const sim = new Sim();
    const decent = { mode: "pull", domain: "ms.test", modulus: 1 };
    sim.publish("0.ms.test", address(1), address(2));
    const nodes = [1, 2, 3].map((n) =>
      sim.start({ rloc: address(n), sites: SITES, decent, scsp, eids: n === 3 ? ["10.3.0.0/24"] : [] }),
    );
    sim.run(2000);
    sim.cut = ({ from, to }) => from.ip[3] === 3 && to.ip[3] === 2;
    const etr = sim.peer(address(99));
    for (const [ttl, expected] of [
      [10, address(99)],
      [0, undefined],
    ]) {
      etr.register(nodes[2], at(99, { ttl }));
      sim.run(100);
      expect(nodes[1].table[EID]).toBe(expected);
    }
    sim.run(600_000);
    expect(nodes[1].table).toEqual({ "10.3.0.0/24": address(3) });
    nodes[2].kill();
    sim.run(181_000);
    expect(nodes.slice(0, 2).map(({ table }) => table)).toEqual([{}, {}]);
  });

  test("what a relay fails to deliver goes by SCSP", () => {
    const { sim, nodes, etr } = group(3);
    sim.cut = ({ from, to }) => from.ip[3] + to.ip[3] === 4;
    for (const [ttl, expected] of [
      [10, address(99)],
      [0, undefined],
    ]) {
      etr.register(nodes[0], at(99, { ttl }));
      sim.run(2500);
      expect(nodes[2].table[EID]).toBe(expected);
    }
  });

  test("in a large group each member has eight neighbours, and a listed Map-Server gets everything", () => {
    const { sim, nodes } = group(12);
    expect(nodes.map((node) => node.show("sync").length)).toEqual(Array(12).fill(8));
    const mirror = server(sim, 50, [12]);
    nodes[11].restart({ scsp: { ...scsp, peers: [address(11), address(50)] } });
    sim.run(3000);
    nodes[1].add("10.77.0.0/24");
    sim.run(100);
    expect(Object.keys(mirror.table)).toHaveLength(13);
  });

  test("a layer aligns apart from the core", () => {
    const sim = new Sim();
    const core = [{ name: "core", key: "core-secret", prefixes: ["(*, 233.252.0.0/16)"] }];
    const layers = [
      {
        name: "one",
        group: "233.252.2.2",
        key: "layer-secret",
        sites: SITES,
        scsp: { ...scsp, "group-id": 2 },
      },
    ];
    const nodes = [1, 2].map((n) => sim.start({ rloc: address(n), sites: core, decent: PUSH, scsp, layers }));
    sim.run(3000);
    sim.peer(address(99)).register(nodes[0], at(99));
    const restarted = restartEmpty(nodes[1]);
    sim.run(3000);
    expect(restarted.show("mappings").filter(({ eid }) => eid === EID)).toMatchObject([{ layer: "one" }]);
    expect(restarted.show("sync")).toMatchObject([
      { layer: "core", alignment: "aligned" },
      { layer: "one", alignment: "aligned" },
    ]);
  });

  test("in pull mode a server that restarts, or joins a set, gets that set's registrations and no others", () => {
    const sim = new Sim();
    const decent = {
      mode: "pull",
      domain: "ms.test",
      modulus: 2,
      "lookup-lengths": { "10.0.0.0/8": 24 },
      "dns-refresh": 5,
    };
    sim.publish("0.ms.test", address(1), address(2));
    sim.publish("1.ms.test", address(2), address(3));
    const nodes = range(4, 1).map((n) => sim.start({ rloc: address(n), sites: SITES, decent, scsp }));
    sim.start({ rloc: address(9), sites: SITES, decent, eids: range(20).map((n) => `10.1.${n}.0/24`) });
    sim.run(2000);
    const [zero, both, one] = nodes.map(({ table }) => table);
    sim.cut = ({ from }) => from.ip[3] === 9;
    for (const index of [0, 1]) {
      nodes[index] = restartEmpty(nodes[index]);
      sim.run(1000);
    }
    expect(nodes.map(({ table }) => table)).toEqual([zero, both, one, {}]);
    sim.publish("1.ms.test", ...range(4, 1).map(address));
    sim.run(10_000);
    expect(nodes.map(({ table }) => table)).toEqual([both, both, one, one]);
    expect([Object.keys(both).length, Object.keys(one).length < 20]).toEqual([20, true]);
  });

  test("an EID that moves between the ETRs of two servers is given up by the first", () => {
    const { sim, nodes } = setUp(2);
    const xtrs = [1, 2].map((n) =>
      sim.start({ rloc: address(10 + n), sites: SITES, "map-servers": [address(n)] }),
    );
    for (const xtr of xtrs) {
      xtr.add("10.9.0.1");
      sim.run(5000);
    }
    expect([xtrs[0].show("eids"), ...nodes.map(({ table }) => table)]).toEqual([
      [],
      ...Array(2).fill({ "10.9.0.1/32": address(12) }),
    ]);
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
