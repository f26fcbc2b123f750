// A change of a mapping reaches everyone who relies on it.
import { describe, expect, test } from "vitest";
import { ipAddress } from "../../../wire/address.ts";
import { formatEid, parseEid } from "../../../wire/eid-text.ts";
import { RequestFlag, writeMapRequest } from "../../../wire/map-request.ts";
import { encode, record, SITES } from "../../support/peer.ts";
import { Sim, START_GRACE } from "../../support/sim.ts";
import { address, PULL, push, Sites } from "../../support/sites.ts";
import { range } from "../../support/tools.ts";

const isSmr = ({ message }) => message.flags & RequestFlag.smr && message.type === "map-request";
const smrsAt = (peer) => peer.inbox.filter(isSmr).map(({ message }) => formatEid(message.records[0].eid));

describe("where the node is the Map-Server", () => {
  test.each([0, 1, 2, 3])(
    "a registration that arrives %i ms into a flow is used by the next packet",
    (delay) => {
      const sites = new Sites(push([]));
      sites.router(1);
      sites.router(2, { eids: [], "map-servers": address(1) });
      sites.run(100);
      sites.routers.get(2).add("10.9.0.0/16");
      expect(sites.ping(1, "10.9.0.1", delay)).toBe("native");
      sites.run(5);
      expect(sites.ping(1, "10.9.0.1")).toBe("2");
    },
  );

  test("show cache lists what is in use, as it is registered now, until it has been idle for its TTL", () => {
    const sites = new Sites(push());
    const [first, second] = [1, 2, 3].map((n) => sites.router(n));
    sites.run(1000);
    for (const destination of ["10.2.0.1", "10.2.0.2", "10.200.0.1"]) sites.ping(1, destination);
    second.reload({ rloc: { address: address(2), priority: 7 } });
    sites.run(10);
    expect(first.show("cache")).toMatchObject([
      { eid: "10.2.0.0/24", packets: 2, locators: [{ address: address(2), priority: 7, packets: 2 }] },
      { eid: "10.128.0.0/9", packets: 1, locators: [] },
    ]);
    expect([first.show("status")[0].cached, first.system.store.size("cached")]).toEqual([2, 0]);
    second.add("10.200.0.0/24");
    sites.run(10);
    expect(first.show("cache").map(({ eid }) => eid)).toEqual(["10.2.0.0/24"]);
    sites.run(610_000);
    expect(first.show("cache")).toEqual([]);
  });
});

describe.each([
  ["without PubSub", {}],
  ["with PubSub", { pubsub: { key: "pubsub" } }],
])("in pull mode %s", (_, extra) => {
  function setUp(servers = [1]) {
    const sites = new Sites(PULL, servers.map(address));
    for (const n of [...servers, 3, 4, 5]) sites.router(n, extra);
    sites.run(START_GRACE);
    return sites;
  }

  test("an ETR that stops and starts is not denied for longer than it was away", () => {
    const sites = setUp();
    expect(sites.flow(3, "10.4.0.1", 2000)).toBe("4");
    sites.routers.get(4).stop();
    expect(sites.flow(3, "10.4.0.1", 300)).toBe("native");
    sites.again(4);
    expect(sites.flow(3, "10.4.0.1", 1000)).toBe("4");
  });

  test("traffic follows every host that leaves a router which keeps their /24", () => {
    const sites = setUp();
    const hosts = ["10.4.0.8", "10.4.0.9", "10.4.0.10"];
    for (const host of hosts.slice(0, 2)) sites.routers.get(4).add(host);
    sites.run(100);
    expect(hosts.map((host) => sites.ping(3, host))).toEqual(["4", "4", "4"]);
    for (const host of hosts) sites.routers.get(5).add(host);
    sites.run(2000);
    expect([...hosts, "10.4.0.11"].map((host) => sites.ping(3, host))).toEqual(["5", "5", "5", "4"]);
  });

  test("a Map-Server that has restarted has the ITRs of its last run ask again", () => {
    const sites = setUp();
    expect(sites.ping(3, "10.9.0.1", 2000)).toBe("native");
    sites.again(1);
    sites.routers.get(4).add("10.9.0.0/24");
    sites.run(2000);
    expect(sites.ping(3, "10.9.0.1")).toBe("4");
  });

  test("an ITR whose Map-Server has died hears of a change from the other", () => {
    const sites = setUp([1, 2]);
    expect(sites.ping(3, "10.4.0.9")).toBe("4");
    const [{ from }] = sites.routers.get(3).show("cache");
    sites.routers.get(Number(from[0].at(-1))).kill();
    sites.routers.get(5).add("10.4.0.9");
    expect(sites.flow(3, "10.4.0.9", 9000)).toBe("5");
  });
});

describe("a Map-Server's Solicit-Map-Requests", () => {
  function setUp() {
    const sim = new Sim();
    const server = sim.start({ rloc: address(1), sites: SITES, "registration-timeout": "1h" });
    const [etr, itr] = [sim.peer(address(2)), sim.peer(address(3))];
    const register = (eid, locator = 2) => etr.register(server, record(eid, address(locator)));
    return { sim, server, etr, itr, register };
  }

  test("go to the ITRs whose answer has changed, and are repeated until those ask again", () => {
    const { sim, server, itr, register } = setUp();
    const [other, lig] = [sim.peer(address(4)), sim.peer(address(5), 40_000)];
    for (const eid of ["10.1.0.0/16", "10.1.7.0/24"]) register(eid);
    for (const asker of [itr, lig]) asker.ask(server, "10.1.0.1");
    other.ask(server, "10.1.7.1");
    register("10.1.0.0/16");
    expect(smrsAt(itr)).toEqual([]);
    register("10.1.0.0/16", 9);
    sim.run(600);
    itr.ask(server, "10.1.0.1");
    sim.run(60_000);
    expect([itr, other, lig].map(smrsAt)).toEqual([["10.1.0.0/16", "10.1.0.0/16"], [], []]);
    expect(formatEid(itr.inbox[1].message.sourceEid)).toBe("10.1.0.0/32");
  });

  test("end after seven, and are not sent for an answer that has expired", () => {
    const { sim, server, itr, register } = setUp();
    itr.ask(server, "10.1.0.1");
    register("10.200.0.0/16");
    sim.run(600_000);
    itr.ask(server, "10.1.0.1");
    sim.run(63_000);
    register("10.1.0.0/16");
    expect(smrsAt(itr)).toEqual(Array(7).fill("10.0.0.0/8"));
  });

  test("name every change to an ITR that holds more answers than are kept track of", { tags: "slow" }, () => {
    const { sim, server, etr, itr, register } = setUp();
    const eids = range(50_100).map((n) => `10.1.${n >> 8}.${n & 255}`);
    for (const start of range(501))
      etr.register(
        server,
        eids.slice(start * 100, start * 100 + 100).map((eid) => record(eid, address(6))),
      );
    for (const eid of eids) itr.ask(server, eid, 3);
    for (const eid of [eids.at(-1), "10.9.0.0/16"]) register(eid);
    sim.run(60_000);
    expect(smrsAt(itr)).toEqual(range(2).flatMap(() => [`${eids.at(-1)}/32`, "10.9.0.0/16"]));
  });

  test("reach an ITR after one host has asked in the names of 17,000 others", () => {
    const { sim, server, itr, register } = setUp();
    const host = sim.peer(address(66));
    for (const n of range(17_000)) {
      host.send(server, host.ecm("11.0.0.1", { itrRlocs: [ipAddress(Uint8Array.of(198, 18, n >> 8, n))] }));
      sim.run(1);
    }
    itr.ask(server, "10.1.0.1");
    register("10.1.0.0/16");
    expect(smrsAt(itr)).toEqual(["10.0.0.0/8"]);
  });
});

describe("an ITR", () => {
  function setUp() {
    const sites = new Sites();
    const server = sites.peer(address(1));
    const world = { answer: (eid) => record(eid, address(2)) };
    const xtr = sites.router(3, { "map-servers": address(1), eids: [], tunnel: undefined });
    server.onMessage = ({ type, message }) =>
      type === "ecm" && server.reply(xtr, message.nonce, [world.answer(formatEid(message.records[0].eid))]);
    const smr = (from, eid) =>
      from.exchange(
        xtr,
        encode((to) => writeMapRequest(to, from.mapRequest(eid, { flags: RequestFlag.smr }))),
      );
    const resolve = (eid) => xtr.system.itr.resolve(parseEid(eid), () => undefined);
    return { sites, server, world, xtr, smr, resolve };
  }

  test("obeys later an SMR that comes too soon after another", () => {
    const { sites, world, xtr, smr, resolve } = setUp();
    const etr = sites.peer(address(2));
    resolve("10.2.0.1");
    sites.run(1500);
    smr(etr, "10.2.0.1");
    world.answer = (eid) => record(eid, address(9));
    smr(etr, "10.2.0.1");
    sites.run(3000);
    expect(xtr.show("cache")).toMatchObject([{ locators: [{ address: address(9) }] }]);
  });

  test("does not keep an answer that an SMR has overtaken", () => {
    const { sites, server, world, xtr, smr, resolve } = setUp();
    sites.delay = 100;
    resolve("10.2.0.1");
    sites.run(100);
    sites.delay = 1;
    world.answer = (eid) => record(eid, address(9));
    smr(server, "10.2.0.0/24");
    sites.run(1000);
    expect(xtr.show("cache")).toMatchObject([{ locators: [{ address: address(9) }] }]);
  });

  test("looks everything up again for its Map-Server, and for no one else", () => {
    const { sites, server, smr, resolve } = setUp();
    for (const n of range(50)) resolve(`10.2.0.${n}`);
    sites.run(1500);
    const counts = [sites.peer(address(66)), server].map((from) => {
      smr(from, "0.0.0.0/0");
      sites.run(1500);
      return server.received("ecm").length;
    });
    expect(counts).toEqual([50, 100]);
  });

  test("does so once for an SMR that is repeated, whatever a stranger sends meanwhile", () => {
    const { sites, server, xtr, smr, resolve } = setUp();
    for (const n of range(2000)) resolve(`10.2.${n >> 8}.${n & 255}`);
    sites.run(2000);
    const stranger = sites.peer(address(66));
    const request = server.mapRequest("0.0.0.0/0", { flags: RequestFlag.smr });
    for (const _ of range(100))
      stranger.send(
        xtr,
        encode((to) => writeMapRequest(to, stranger.mapRequest("0.0.0.0/0", { flags: RequestFlag.smr }))),
      );
    for (const _ of range(3))
      server.exchange(
        xtr,
        encode((to) => writeMapRequest(to, request)),
        3000,
      );
    smr(stranger, "0.0.0.0/0");
    expect(server.received("ecm")).toHaveLength(4000);
  });
});

test("a subscriber that asks again for one host still hears of changes beside it", () => {
  const sites = new Sites(PULL, [address(1)]);
  const [, , second] = [1, 2, 3].map((n) => sites.router(n, { pubsub: { key: "pubsub" } }));
  sites.run(START_GRACE);
  expect(sites.ping(2, "10.9.0.1")).toBe("native");
  second.add("10.9.0.1");
  // The ITR's check of its Map-Server renews the subscription, which then covers only the host.
  expect(sites.flow(2, "10.9.0.1", 10_000)).toBe("3");
  second.add("10.9.0.128/25");
  expect(sites.flow(2, "10.9.0.200", 2000)).toBe("3");
});

test("every destination under one NERD entry is looked up, and not only the first", () => {
  const sites = new Sites(PULL, [address(1)]);
  const copy = { database: "all", record: record("10.0.0.0/8", address(1)) };
  const nerd = { match: (_eid, live) => (live?.locators.length ? undefined : copy), list: () => [] };
  for (const n of [1, 2, 3, 4]) sites.router(n);
  sites.routers.get(2).machine.nerd = nerd;
  sites.again(2);
  sites.run(START_GRACE);
  const pings = () => ["10.3.0.1", "10.4.0.1"].map((host) => sites.ping(2, host));
  expect([pings(), pings()]).toEqual([
    ["nowhere", "nowhere"],
    ["3", "4"],
  ]);
});
