import { describe, expect, test } from "vitest";
import { Alignment } from "../../../mapserver/scsp/alignment.ts";
import { record } from "../../support/peer.ts";
import { address, isAligned, isolate, line, packetsIn, restartEmpty, server } from "../../support/scsp.ts";
import { Sim } from "../../support/sim.ts";
import { SimTime } from "../../support/sim-clock.ts";

const stateOf = (node) => node.show("sync")[0];

describe("Hello (RFC 2334 §2.1)", () => {
  test("waiting, unidirectional, bidirectional, and back", () => {
    const sim = new Sim();
    const a = server(sim, 1, [2]);
    sim.run(2100);
    expect(stateOf(a)).toMatchObject({
      peer: address(2),
      hello: "waiting",
      alignment: "down",
      progress: "0/32",
    });
    const oneWay = ({ from }) => from.ip[3] === 1;
    sim.cut = oneWay;
    const b = server(sim, 2, [1]);
    sim.run(2000);
    expect([stateOf(a), stateOf(b)]).toMatchObject([
      { hello: "unidirectional", problem: expect.stringMatching(/does not hear/) },
      { hello: "waiting" },
    ]);
    sim.cut = () => false;
    sim.run(1100);
    for (const node of [a, b])
      expect(stateOf(node)).toMatchObject({
        hello: "bidirectional",
        alignment: "aligned",
        progress: "32/32",
        problem: undefined,
      });
    sim.cut = oneWay;
    sim.run(10_000);
    expect([stateOf(a), stateOf(b)]).toMatchObject([
      { hello: "unidirectional", alignment: "down" },
      { hello: "waiting", alignment: "down" },
    ]);
  });

  test("one Hello a second serves the whole family, and a quiet pair sends nothing else", () => {
    const sim = new Sim();
    line(sim, 2, { scsp: { "group-id": 7 } });
    sim.run(2000);
    sim.trace = [];
    sim.run(10_000);
    expect(sim.trace).toHaveLength(20);
    expect(packetsIn(sim.trace, 5).map(({ hello }) => hello.family)).toEqual(Array(20).fill(7));
  });

  test.each([
    [{ key: "other" }, /^wrong key: compare/, "bad-mac"],
    [{ "key-id": 3 }, /^wrong key: .*key-id 3/, "unknown-key-id"],
    [{ algorithm: "hmac-md5" }, /^wrong algorithm/, "algorithm-refused"],
    [{ "group-id": 2 }, /^wrong group: its scsp.group-id is 2, and this node's is 1/, "wrong-group"],
  ])("a peer with %o is reported as such", (scsp, problem, reason) => {
    const sim = new Sim();
    const a = server(sim, 1, [2]);
    server(sim, 2, [1], { scsp });
    sim.run(2500);
    expect(stateOf(a)).toMatchObject({ hello: "waiting", problem: expect.stringMatching(problem) });
    expect(a.drops).toEqual({ [reason]: 3 });
  });

  test("a copied state directory is reported, and a stranger is not answered", () => {
    const sim = new Sim();
    const a = server(sim, 1, [2]);
    sim.start(
      { ...a.settings, rloc: address(2), scsp: { ...a.settings.scsp, peers: [address(1)] } },
      new Map(a.files),
    );
    const stranger = server(sim, 3, [1]);
    sim.run(1500);
    expect(stateOf(a).problem).toMatch(/xTR-ID/);
    expect([a.drops["not-a-peer"], stateOf(stranger).hello]).toEqual([2, "waiting"]);
  });

  test("records that are never acknowledged end the session", () => {
    const sim = new Sim();
    const [a, b] = line(sim, 2);
    sim.cut = ({ to, bytes }) => to.port === 4343 && bytes[1] === 3;
    sim.peer(address(9)).register(a, record("10.1.0.0/24", address(9)));
    sim.run(11_000);
    expect(a.logs.map(({ message }) => message)).toContain(
      "lost an SCSP neighbour: it does not acknowledge records",
    );
    expect([a, b].map(isAligned)).toEqual([true, true]);
  });
});

describe("replay", () => {
  const replay = (sim, packets) => {
    for (const { from, to, bytes } of packets.filter(({ from }) => from.port === 4343)) {
      sim.send(from, to, bytes);
      sim.run(3);
    }
  };

  test("all that was ever sent, sent again, breaks no session and brings nothing back", () => {
    const sim = new Sim();
    const trace = [];
    sim.trace = trace;
    let [a, b] = line(sim, 2, { scsp: { algorithm: "hmac-md5" } });
    const etr = sim.peer(address(9));
    etr.register(a, record("10.1.0.0/24", address(9)));
    b = restartEmpty(b);
    sim.run(1000);
    expect(b.table).toEqual({ "10.1.0.0/24": address(9) });
    sim.trace = undefined;
    // Long enough for the registration to expire and be forgotten.
    sim.run(400_000);
    for (const { logs } of [a, b]) logs.length = 0;
    replay(sim, trace);
    expect([a.table, b.table, a.logs, b.logs]).toEqual([{}, {}, [], []]);
    expect([a, b].map(isAligned)).toEqual([true, true]);

    a.kill();
    b = restartEmpty(b);
    replay(sim, trace);
    expect([b.table, stateOf(b).alignment]).toEqual([{}, "down"]);
  });

  test("nor does it within the same session, or after a timeout", () => {
    const sim = new Sim();
    const [a, b] = line(sim, 2);
    const trace = [];
    sim.trace = trace;
    sim.peer(address(9)).register(a, record("10.1.0.0/24", address(9)));
    sim.run(3000);
    sim.trace = undefined;
    replay(sim, trace);
    expect(stateOf(b).received).toBe(1);
    sim.cut = isolate(1);
    a.kill();
    sim.run(10_000);
    sim.cut = () => false;
    replay(sim, trace);
    expect(stateOf(b)).toMatchObject({ alignment: "down", received: 1 });
  });
});

describe("Cache Alignment (RFC 2334 §2.2)", () => {
  const [M, I, O] = [0x8000, 0x4000, 0x2000];

  /** It has two messages' worth of summaries. `give` returns what it sends in answer, as [flags, sequence, records]. */
  function setUp(master) {
    const time = new SimTime();
    const sent = [];
    const link = {
      clock: time.clock(),
      send: ({ flags, caSequence, records }) => sent.push([flags, caSequence, ...records]),
    };
    const summarize = () => {
      const left = ["a", "b"];
      return () => ({ records: left.splice(0, 1), more: left.length > 0 });
    };
    const heard = [];
    const alignment = new Alignment(
      link,
      { summarize, onSummaries: (records) => heard.push(...records), onSummarized: () => heard.push("done") },
      master,
      0xfffffffe,
    );
    alignment.negotiate();
    expect(sent.splice(0)).toEqual([[M | I | O, 0xffffffff]]);
    const give = (flags, caSequence, ...records) => {
      alignment.receive({ flags, caSequence, records });
      return sent.splice(0);
    };
    const wait = () => {
      time.run(500);
      return sent.splice(0);
    };
    return { give, wait, heard };
  }

  test("the master sets the pace, across the wrap of its sequence number", () => {
    const { give, wait, heard } = setUp(true);
    expect(give(M | I | O, 5)).toEqual([]);
    expect(wait()).toEqual([[M | I | O, 0xffffffff]]);
    expect(give(O, 0xffffffff, "x")).toEqual([[M | O, 0, "a"]]);
    expect(give(O, 0xffffffff, "x")).toEqual([]);
    expect(wait()).toEqual([[M | O, 0, "a"]]);
    expect(give(O, 0, "y")).toEqual([[M, 1, "b"]]);
    expect(give(O, 1, "z")).toEqual([[M, 2]]);
    expect([give(0, 2), wait(), heard]).toEqual([[], [], ["x", "y", "z", "done"]]);
    expect(give(M | I | O, 9)).toEqual([[M | I | O, 3]]);
  });

  test("the slave answers each message, a duplicate with the same answer, and a gap by starting over", () => {
    const { give, wait, heard } = setUp(false);
    expect(give(M, 6, "early")).toEqual([]);
    expect(give(M | I | O, 7)).toEqual([[O, 7, "a"]]);
    expect([wait(), give(M | I | O, 7)]).toEqual([[], [[O, 7, "a"]]]);
    expect(give(M | O, 9, "gap")).toEqual([[M | I | O, 8]]);
    expect(give(M | I | O, 20)).toEqual([[O, 20, "a"]]);
    expect(give(M | O, 21, "x")).toEqual([[0, 21, "b"]]);
    expect([give(M, 22, "y"), give(M, 22, "y")]).toEqual([[[0, 22]], [[0, 22]]]);
    expect(heard).toEqual(["x", "y", "done"]);
  });
});
