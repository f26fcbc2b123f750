import { describe, expect, test } from "vitest";
import { SITES } from "../../support/peer.ts";
import {
  address,
  formsIn,
  isAligned,
  isolate,
  packetsIn,
  restartEmpty,
  SYNC_KEY,
  server,
} from "../../support/scsp.ts";
import { Sim } from "../../support/sim.ts";
import { range } from "../../support/tools.ts";
import { at, EID, heal, setUp } from "./support.ts";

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
