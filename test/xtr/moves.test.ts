import { describe, expect, test } from "vitest";
import { Key, verify } from "../../wire/auth.ts";
import { brief, KEY, record, SITES, signed } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";

const HOST = "10.9.0.1/32";
const MODES = {
  push: { decent: { mode: "push", group: "233.252.1.1", key: "g", seeds: ["192.0.2.1"] } },
  pull: { decent: { mode: "pull", domain: "ms.test", modulus: 1 } },
  plain: { "map-servers": ["192.0.2.1"] },
  legacy: { "map-servers": ["192.0.2.1"], sites: [{ ...SITES[0], legacy: true }] },
};
const eidsOf = (node) => node.show("eids").map(({ eid }) => eid);

function setUp(mode, configured = []) {
  const sim = new Sim();
  sim.publish("0.ms.test", "192.0.2.1");
  const start = (n, eids) => sim.start({ rloc: `192.0.2.${n}`, sites: SITES, eids, ...MODES[mode] });
  const [server, a, b] = [start(1), start(11, configured), start(12)];
  sim.run(100);
  return { sim, server, a, b };
}

describe.each(Object.keys(MODES))("%s", (mode) => {
  test("an added EID that moves is given up by its old ETR, there and back", async () => {
    const { sim, server, a, b } = setUp(mode);
    for (const [from, to] of [
      [b, a],
      [a, b],
      [b, a],
    ]) {
      await to.add(HOST);
      sim.run(50);
      expect([eidsOf(from), eidsOf(to), server.table[HOST]]).toEqual([[], [HOST], to.address]);
      sim.run(200_000);
    }
    expect([server, a, b].flatMap(({ drops }) => Object.keys(drops))).toEqual([]);
  });

  test.each([70_000, 240_000])(
    "a move made while the old ETR is cut off for %i ms stands when it returns",
    async (outage) => {
      const { sim, server, a, b } = setUp(mode);
      await a.add(HOST);
      sim.run(30_000);
      sim.cut = ({ from, to }) => from.ip[3] === 11 || to.ip[3] === 11;
      await b.add(HOST);
      sim.run(outage);
      sim.cut = () => false;
      sim.run(130_000);
      expect([eidsOf(a), eidsOf(b), server.table[HOST]]).toEqual([[], [HOST], b.address]);
    },
  );

  test("an EID that comes back to a router that had crashed is taken from the other", async () => {
    const { sim, a, b } = setUp(mode);
    await a.add(HOST);
    sim.run(10_000);
    a.kill();
    await b.add(HOST);
    sim.run(60_000);
    const back = a.restart();
    await back.add(HOST);
    sim.run(5000);
    expect([eidsOf(back), eidsOf(b)]).toEqual([[HOST], []]);
  });

  test("a configured EID is kept, and reported as in conflict for as long as it is", async () => {
    const { sim, a, b } = setUp(mode, [HOST]);
    sim.run(20_000);
    await b.add(HOST);
    sim.run(50);
    expect(a.show("eids")).toMatchObject([{ eid: HOST, conflict: ["192.0.2.12"] }]);
    sim.run(400_000);
    expect([a.show("status")[0].conflicts, eidsOf(b)]).toEqual([1, [HOST]]);
    expect(a.logs.filter(({ level }) => level === "error")).toMatchObject([{ eid: HOST, to: "192.0.2.12" }]);
    b.stop();
    sim.run(190_000);
    expect(a.show("status")[0].conflicts).toBe(0);
  });
});

test("a lost notice is sent again, and the old ETR's refresh meanwhile does not unseat the new one", async () => {
  const { sim, server, a, b } = setUp("plain");
  await a.add(HOST);
  sim.run(50_000);
  sim.cut = ({ to }) => to.ip[3] === 11;
  await b.add(HOST);
  sim.run(12_000);
  sim.cut = () => false;
  sim.run(5000);
  expect([eidsOf(a), eidsOf(b), server.table[HOST]]).toEqual([[], [HOST], "192.0.2.12"]);
});

test("a notice that is replayed after the EID has come back, or forged, takes nothing away", async () => {
  const { sim, a, b } = setUp("plain");
  await a.add(HOST);
  sim.run(100);
  sim.trace = [];
  await b.add(HOST);
  sim.run(100);
  const notice = sim.trace.find(({ to }) => to.ip[3] === 11).bytes;
  await a.add(HOST);
  sim.run(100);
  const attacker = sim.peer("192.0.2.66");
  attacker.exchange(a, notice, 2000);
  attacker.exchange(
    a,
    signed("map-notify", record(HOST, "192.0.2.66"), {
      key: "wrong",
      nonce: a.node.identity.lastNonce,
    }),
  );
  expect(eidsOf(a)).toEqual([HOST]);
});

test.each(["push", "pull"])(
  "in %s mode an outside xTR is told once, by the node that it registers with",
  async (mode) => {
    const { sim, server, b } = setUp(mode);
    const xtr = sim.peer("192.0.2.50");
    xtr.register(server, record(HOST, "192.0.2.50"));
    xtr.onMessage = (message, packet) => xtr.acknowledge({ ...packet, message }, KEY);
    await b.add(HOST);
    sim.run(60_000);
    const notices = xtr.inbox
      .slice(1)
      .map(({ message }) => [message.records.map(brief), Boolean(verify(message, new Key(0, KEY)))]);
    expect(notices).toEqual([[[`${HOST} 192.0.2.12`], true]]);
  },
);
