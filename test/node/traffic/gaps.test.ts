// A node says nothing of what it cannot know, for a bounded time.
import { describe, expect, test } from "vitest";
import { parseEid } from "../../../wire/eid-text.ts";
import { reminder } from "../../../wire/reminder.ts";
import { nonceOf, record, SITES, signed } from "../../support/peer.ts";
import { START_GRACE } from "../../support/sim.ts";
import { address, address6, findings, PULL, push, Sites } from "../../support/sites.ts";
import { range } from "../../support/tools.ts";

const isolate =
  (n) =>
  ({ from, to }) =>
    from.ip[3] !== 99 && to.ip[3] !== 99 && (from.ip[3] === n || to.ip[3] === n);
const client = (sites) => sites.peer(address(99), 40_000);

describe.each([
  ["push", push(), [1, 2]],
  ["pull", PULL, [1]],
  ["pull", PULL, [1, 2]],
])("in %s mode", (_, decent, servers) => {
  test.each(["stop", "kill"])(
    `with servers ${servers}, the first packet after a %s and a start is not lost`,
    (end) => {
      const sites = new Sites(decent, servers.map(address));
      for (const n of [1, 2]) sites.router(n);
      sites.run(START_GRACE);
      for (const n of [1, 2, 1, 1, 2]) {
        sites.routers.get(n)[end]();
        sites.again(n);
        expect([sites.ping(n, `10.${3 - n}.0.1`, 100), sites.flow(3 - n, `10.${n}.0.1`, 1000)]).toEqual([
          `${3 - n}`,
          `${n}`,
        ]);
      }
    },
  );
});

describe("a push member", () => {
  test("that cannot reach its seed holds packets, says why, and denies after a minute", async () => {
    const sites = new Sites(push());
    const node = sites.router(2);
    expect([sites.ping(2, "10.1.0.1", 5000), client(sites).lig(node, "10.1.0.1")]).toEqual([
      "nowhere",
      undefined,
    ]);
    expect(client(sites).lig(node, ["10.2.0.1", "11.0.0.1"])).toEqual([
      "10.2.0.0/24 192.0.2.2",
      "11.0.0.0/8 negative 15",
    ]);
    expect(await findings(node)).toContainEqual(
      expect.stringMatching(/^note .*has not heard from every member/),
    );
    expect(await node.ask({ command: "explain", eid: "10.1.0.1" })).toMatchObject([{ decision: "drop" }]);
    sites.run(55_000);
    expect(sites.ping(2, "10.1.0.1")).toBe("native");
  });

  test("that has lost all the others is silent for a minute, and one that has lost only some is not", () => {
    const sites = new Sites(push());
    const nodes = [1, 2, 3].map((n) => sites.router(n));
    sites.run(1000);
    sites.cut = isolate(3);
    sites.run(181_000);
    const answers = () => [client(sites).lig(nodes[0], "10.3.0.1"), client(sites).lig(nodes[2], "10.1.0.1")];
    expect(answers()).toEqual([["10.3.0.0/16 negative 1"], undefined]);
    sites.run(60_000);
    expect(answers()[1]).toEqual(["10.0.0.0/15 negative 1"]);
  });

  test("calls, when it starts, on a member that had left and is waiting for it", () => {
    const sites = new Sites(push());
    const nodes = [1, 2].map((n) => sites.router(n));
    sites.run(1000);
    for (const node of nodes.toReversed()) node.stop();
    sites.again(2);
    sites.run(100_000);
    sites.again(1);
    sites.run(100);
    expect(sites.ping(2, "10.1.0.1")).toBe("1");
  });

  test("that is new gets the EIDs of an outside xTR of this program at once", () => {
    const sites = new Sites(push());
    sites.router(1);
    sites.router(9, { "map-servers": address(1) });
    sites.run(5000);
    sites.router(2);
    expect(sites.ping(2, "10.9.0.1", 200)).toBe("9");
  });
});

describe("a Map-Server that has restarted", () => {
  test("hides nothing that another maker's router has yet to register again, and waits a minute at most", () => {
    const sites = new Sites();
    sites.router(1, { eids: ["10.1.0.0/16"] });
    const etr = sites.peer(address(9));
    etr.register(
      address(1),
      ["10.1.7.0/24", "10.9.0.0/24"].map((eid) => record(eid, address(9))),
    );
    sites.run(1100);
    const node = sites.again(1);
    sites.run(START_GRACE);
    const answers = () =>
      ["10.1.7.1", "10.1.8.1", "10.9.0.1", "10.8.0.1"].map((eid) => client(sites).lig(node, eid)?.[0]);
    expect(answers()).toEqual([undefined, "10.1.8.0/21 192.0.2.1", undefined, "10.8.0.0/16 negative 1"]);
    etr.register(node, record("10.1.7.0/24", address(9)));
    expect(answers().slice(0, 3)).toEqual(["10.1.7.0/24 192.0.2.9", "10.1.0.0/16 192.0.2.1", undefined]);
    sites.run(57_000);
    expect([answers()[2], etr.received("map-notify").length]).toEqual(["10.8.0.0/13 negative 1", 2]);
  });

  test("with an empty state directory has the routers reminded by the other server of its set", () => {
    const sites = new Sites(PULL, [address(1), address(2)]);
    for (const n of [1, 2, 3]) sites.router(n);
    sites.router(4, { "map-servers": address(2) });
    sites.run(10_000);
    sites.routers.get(1).kill();
    sites.router(1);
    expect([sites.ping(1, "10.3.0.1"), sites.ping(1, "10.4.0.1")]).toEqual(["3", "4"]);
  });

  test("from a state directory of format 1 that lists no routers keeps its xTR-ID, and denies nothing for a minute", () => {
    const sites = new Sites(PULL, [address(1)]);
    const xtrId = "0f".repeat(16);
    const node = sites.router(
      1,
      {},
      new Map([["identity", { xtrId, nonceCeiling: 1_810_000_000_000_000, starts: 3 }]]),
    );
    sites.run(59_000);
    expect([node.show("status")[0].xtrId, client(sites).lig(node, "10.9.0.1")]).toEqual([xtrId, undefined]);
    sites.run(1100);
    expect(client(sites).lig(node, "10.9.0.1")).toEqual(["10.9.0.0/24 negative 1"]);
  });
});

test("an ETR obeys a reminder only under its site's key, each once, and only so many", () => {
  const sites = new Sites();
  sites.router(1);
  const xtr = sites.router(2, { "map-servers": address(1) });
  const stranger = sites.peer(address(66));
  sites.run(100);
  const registers = () => sites.routers.get(1).node.dispatcher.received["map-register"];
  const counts = [
    ["wrong", 1],
    [undefined, 0],
    [undefined, 1],
  ].map(([key, step]) => {
    const before = registers();
    for (const n of range(100))
      stranger.exchange(
        xtr,
        signed("map-notify", reminder(parseEid("10.2.0.0/24"), false), { key, nonce: nonceOf(n * step) }),
      );
    return registers() - before;
  });
  expect(counts).toEqual([0, 1, 32]);
});

test.each(["itrs", "registrants-core", "contacts-233.252.1.1"])(
  "a damaged %s.json does not stop the start",
  (name) => {
    const sites = new Sites(push());
    sites.router(1);
    const node = sites.router(2, {}, new Map([[name, [{ damaged: true }]]]));
    expect([sites.ping(2, "10.1.0.1", 100), node.logs[0]]).toMatchObject([
      "1",
      { level: "warn", file: `${name}.json` },
    ]);
  },
);

test("a reminder takes another path to a router whose last registration was a group", () => {
  const sites = new Sites();
  const block = [{ ...SITES[0], prefixes: ["10.0.0.0/8", "(*, 232.0.0.0/8)"] }];
  const dual = (n) => ({ rloc: [address(n), address6(n)], sites: block });
  sites.router(1, dual(1));
  sites.router(2, { ...dual(2), "map-servers": [address6(1)], eids: ["10.2.0.0/24", "(*, 232.1.1.1)"] });
  sites.run(11_000);
  sites.cut = ({ to }) => to.ip.length === 16 && to.ip[15] === 2;
  const server = sites.again(1);
  sites.run(4000);
  expect(server.table).toHaveProperty(["10.2.0.0/24"]);
});

describe("a restarted server that is silent for the first address of an ITR's entry", () => {
  test("has its negative answer dropped, which would hide a new registration", () => {
    const sites = new Sites(PULL, [address(1)]);
    for (const n of [1, 2]) sites.router(n);
    sites.run(START_GRACE);
    expect(sites.flow(2, "10.9.7.5", 1000)).toBe("native");
    sites.again(1, { eids: ["10.9.7.5/32"] });
    // Another flow uses the same entry, and is always first.
    for (const _ of range(15)) for (const host of ["10.9.7.4", "10.9.7.5"]) sites.ping(2, host);
    expect(sites.ping(2, "10.9.7.5")).toBe("1");
  });

  test("is asked for the destination of the traffic, while the entry carries the rest", () => {
    const sites = new Sites(PULL, [address(1)]);
    for (const n of [1, 2]) sites.router(n);
    sites.router(3, { eids: ["10.9.7.0/24"] });
    const dying = sites.router(4, { eids: ["10.9.7.0/32"] });
    sites.run(START_GRACE);
    expect(sites.flow(2, "10.9.7.5", 1000)).toBe("3");
    dying.kill();
    sites.routers.get(1).stop();
    sites.again(1, { eids: ["10.9.7.5/32"] });
    expect([sites.flow(2, "10.9.7.5", 2500), sites.ping(2, "10.9.7.200")]).toEqual(["1", "3"]);
  });
});
