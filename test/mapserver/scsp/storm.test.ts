import { expect, test } from "vitest";
import { formatEid } from "../../../wire/eid-text.ts";
import { identityOf, record, SITES } from "../../support/peer.ts";
import { address, isAligned, restartEmpty, server } from "../../support/scsp.ts";
import { Sim } from "../../support/sim.ts";
import { range } from "../../support/tools.ts";

const SEEDS = Number(process.env.SCSP_SEEDS ?? 36);
const ETR = 99;

/** A random tree, with a few more links. */
function topology(pick) {
  const count = 3 + pick(4);
  const links = [
    ...range(count - 1, 2).map((n) => [n, 1 + pick(n - 1)]),
    ...range(pick(3)).map(() => [1 + pick(count), 1 + pick(count)]),
  ];
  return range(count, 1).map((n) => [
    ...new Set(links.flatMap(([a, b]) => (a === n ? [b] : b === n ? [a] : []))),
  ]);
}

test.each(range(SEEDS, 1))(
  "seed %i: loss, duplicates, reordering, one-way links, restarts and partitions end in equal stores",
  (seed) => {
    const sim = new Sim(seed);
    const pick = (count) => sim.random.u32() % count;
    const settings = { "registration-timeout": 3600, sites: [{ ...SITES[0], legacy: seed % 3 === 0 }] };
    /** Each xTR's Map-Registers for each EID, in order. A locator gives the number of the change that brought it. */
    const histories = new Map();
    const historyOf = (xtr, eid) =>
      histories.get(`${xtr} ${eid}`) ?? histories.set(`${xtr} ${eid}`, []).get(`${xtr} ${eid}`);
    const nameOf = ({ owner, record: { eid } }) => [Number(owner.key.slice(0, 2)), formatEid(eid)];
    const changeOf = ({ record: { locators } }) => locators[0].address.bytes[3];
    const resurrected = [];

    // No run of a server may go back to what it has seen replaced or withdrawn.
    const watch = (node) => {
      const floors = new Map();
      node.system.store.watch(({ before, after }) => {
        const name = nameOf(after ?? before).join();
        if (after && changeOf(after) < (floors.get(name) ?? 0))
          resurrected.push(`${name} at ${node.address}`);
        floors.set(name, after ? changeOf(after) : changeOf(before) + 1);
      });
      return node;
    };
    const nodes = topology(pick).map((peers, index) => watch(server(sim, index + 1, peers, settings)));
    const etr = sim.peer(address(ETR));
    let isCut = (_from, _to) => false;
    sim.cut = ({ from, to }) => from.port === 4343 && (isCut(from.ip[3], to.ip[3]) || pick(100) < 30);
    Object.assign(sim, { jitter: 300, duplication: 0.1 });

    const register = () => {
      const [xtr, eid, node] = [1 + pick(2), `10.1.${pick(6)}.0/24`, nodes[pick(nodes.length)]];
      const history = historyOf(xtr, eid);
      const last = history.at(-1);
      const kind = ["change", "change", "refresh", "withdraw"][pick(4)];
      const change =
        kind === "withdraw"
          ? undefined
          : kind === "refresh" && last?.change
            ? last.change
            : history.length + 1;
      // The ETR's own link is sound, so that the test knows what was taken.
      Object.assign(sim, { jitter: 0, duplication: 0 });
      etr.send(
        node,
        etr.mapRegister(record(eid, `198.18.${xtr}.${change ?? 0}`, { ttl: change ? 10 : 0 }), {
          identity: identityOf(xtr),
        }),
      );
      Object.assign(sim, { jitter: 300, duplication: 0.1 });
      history.push({ change, node });
      sim.run(5 + pick(400));
    };
    for (const _ of range(6)) {
      const [sides, from] = [pick(64), 1 + pick(nodes.length)];
      isCut = [(a, b) => ((sides >> (a - 1)) ^ (sides >> (b - 1))) & 1, (a) => a === from, () => false][
        pick(3)
      ];
      for (const _ of range(15)) register();
      const index = pick(nodes.length * 2);
      if (nodes[index]) nodes[index] = watch(pick(2) ? nodes[index].restart() : restartEmpty(nodes[index]));
      sim.run(pick(12_000));
    }
    // The loss, the duplicates and the reordering go on to the end.
    isCut = () => false;
    sim.run(2000);
    let calm = 0;
    const settled = () => {
      calm = nodes.every(isAligned) ? calm + 1 : 0;
      return calm > 2;
    };
    sim.until(settled, 600_000, 500);

    const entriesAt = ({ system }) =>
      [...system.store.list("registered")].flatMap(({ entries }) =>
        entries.map((entry) => [nameOf(entry).join(" "), changeOf(entry)]),
      );
    for (const node of nodes) expect(entriesAt(node), node.address).toEqual(entriesAt(nodes[0]));
    const held = new Map(entriesAt(nodes[0]));
    for (const [name, history] of histories) {
      // What a server took just before it was killed may be lost, and nothing else.
      const surviving = history.findLastIndex(({ node }) => node.alive);
      const possible = [
        ...(surviving < 0 ? [undefined] : []),
        ...history.slice(Math.max(surviving, 0)).map(({ change }) => change),
      ];
      expect(possible, name).toContain(held.get(name));
    }
    expect(resurrected).toEqual([]);
    expect(
      nodes.flatMap(({ drops }) => Object.keys(drops)).filter((reason) => reason !== "sync-stale"),
    ).toEqual([]);
  },
);
