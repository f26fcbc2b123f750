import { expect, test } from "vitest";
import { isPlan, LAST_EPOCH, nextPlan, Phase } from "../../decent/dncp/plan.ts";
import { Resharder } from "../../decent/dncp/resharder.ts";
import { ReplayGuard } from "../../mapserver/replay-guard.ts";
import { RequestList } from "../../mapserver/scsp/request-list.ts";
import { ipAddress } from "../../wire/address.ts";
import { Key, signingWith } from "../../wire/auth.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { protect } from "../support/openssl-sec.ts";
import { identityOf, KEY, nonceOf, ONE_SET, record, SITES } from "../support/peer.ts";
import { Sim, START_GRACE } from "../support/sim.ts";
import { range } from "../support/tools.ts";

const TWO_SITES = [...SITES, { name: "branch", key: "branch-secret", prefixes: "172.16.0.0/12" }];
const bytesAt = (peer) => peer.inbox.reduce((total, { bytes }) => total + bytes.length, 0);
const naming = (victim) => ({ itrRlocs: [ipAddress(victim.endpoint.ip)] });
const xtr = (n) => ({
  xtrId: Uint8Array.of(n >> 16, n >> 8, n, ...new Uint8Array(13)),
  siteId: new Uint8Array(8),
});

function setUp(settings = {}) {
  const sim = new Sim();
  const node = sim.start({ rloc: "192.0.2.1", sites: TWO_SITES, ...settings });
  const [etr, stranger, victim, honest] = [6, 7, 8, 9].map((host) => sim.peer(`192.0.2.${host}`));
  return { sim, node, etr, stranger, victim, honest };
}

/** Sends `perMillisecond` for `duration` milliseconds. */
function flood(sim, duration, perMillisecond, send) {
  for (let n = 0; n < duration * perMillisecond; n++) {
    send(n);
    if ((n + 1) % perMillisecond === 0) sim.run(1);
  }
  sim.run(10);
}

function registerLarge(etr, node) {
  etr.register(
    node,
    record(
      "10.1.0.0/24",
      range(40, 1).map((host) => `198.51.100.${host}`),
    ),
  );
}

test.each([
  [
    "a stranger names it as the ITR-RLOC",
    ({ stranger, victim, node }) => stranger.send(node, stranger.ecm("10.1.0.9", naming(victim))),
  ],
  [
    "the requests have its address as their source",
    ({ victim, node }) => victim.send(node, victim.ecm("10.1.0.9")),
  ],
])("by default an address is sent about 100 kB a second where %s, and others are served", (_name, send) => {
  const lab = setUp();
  const { sim, node, etr, victim, honest } = lab;
  registerLarge(etr, node);
  // 2 MB a second would go without the limit. Two seconds' worth may go at once.
  flood(sim, 2000, 4, () => send(lab));
  expect(bytesAt(victim)).toBeGreaterThan(390_000);
  expect(bytesAt(victim)).toBeLessThan(460_000);
  expect(node.drops).toEqual({ "reply-limited": 8000 - victim.inbox.length });
  expect(honest.ask(node, "10.1.0.9").records).toHaveLength(1);
});

test("a router whose name a flood uses keeps its registrations, its small replies and its protected ones", () => {
  const { sim, node, etr, stranger, victim } = setUp({
    "lisp-sec": { key: "lookup-secret" },
    limits: { "reply-bytes": 800 },
  });
  registerLarge(etr, node);
  flood(sim, 10, 100, () => stranger.send(node, stranger.ecm("10.1.0.9", naming(victim))));
  expect(victim.ask(node, "10.1.0.9")).toBeUndefined();
  expect(victim.register(node, record("10.8.0.0/24", victim.address))).toBeDefined();
  expect(victim.lig(node, "10.8.0.9")).toEqual(["10.8.0.0/24 192.0.2.8"]);
  expect(
    victim.exchange(node, protect(victim.ecm("10.1.0.9"), Buffer.alloc(16, 1), "lookup-secret")),
  ).toHaveLength(1);
});

test("a source over its rate of lookups still registers", () => {
  const { sim, node, victim } = setUp({ limits: { "per-source-rate": 10 } });
  flood(sim, 1, 100, () => victim.send(node, victim.ecm("10.1.0.9")));
  expect([victim.inbox.length, node.drops]).toEqual([20, { "rate-limited": 80 }]);
  expect(victim.register(node, record("10.8.0.0/24", victim.address))).toBeDefined();
});

test("a request of many records pays for its own size once", () => {
  const { sim, node, etr, victim } = setUp({ limits: { "reply-bytes": 10_000 } });
  registerLarge(etr, node);
  const request = victim.ecm(Array(170).fill("10.1.0.9"));
  flood(sim, 10, 1, () => victim.send(node, request));
  expect(bytesAt(victim)).toBeGreaterThan(20_000);
  expect(bytesAt(victim)).toBeLessThan(21_000 + 10 * request.length);
});

test("the copies of a request that is split are metered, and carry no piggybacked record", () => {
  const { sim, node, etr, stranger } = setUp({ limits: { "reply-bytes": 10_000 } });
  etr.register(node, record("10.1.0.0/24", etr.address), { flags: 0 });
  const eids = range(85).map((host) => `10.1.0.${host}`);
  flood(sim, 10, 1, () =>
    stranger.send(node, stranger.ecm(eids, { mapData: record("10.7.0.0/24", stranger.address) })),
  );
  expect(bytesAt(etr)).toBeGreaterThan(19_000);
  expect(bytesAt(etr)).toBeLessThan(21_000);
  expect(etr.inbox.filter(({ message }) => message.message.mapData)).toEqual([]);
});

test("lookups made for a client leave room for the node's own", async () => {
  const sim = new Sim();
  const decent = ONE_SET;
  sim.publish("0.ms.example.com", "192.0.2.2");
  const [resolver] = [["192.0.2.1", "2001:db8:f::1"], "192.0.2.2"].map((rloc) =>
    sim.start({ rloc, sites: SITES, decent, limits: { "per-source-rate": "off" } }),
  );
  const client = sim.peer("2001:db8:f::7");
  sim.run(START_GRACE);
  flood(sim, 100, 44, (n) => client.send(resolver, client.ecm(`10.1.${n >> 8}.${n & 255}`)));
  const own = resolver.ask({ command: "lig", eid: "10.2.0.9", refresh: true });
  sim.run(100);
  expect((await own)[0].from).toBe("192.0.2.2");
  expect(resolver.drops).toEqual({ "table-full": 4400 - 2048 });
});

test("per-source-rate: off lifts the limit on replies too", () => {
  const { sim, node, etr, victim } = setUp({ limits: { "per-source-rate": "off" } });
  registerLarge(etr, node);
  flood(sim, 10, 200, () => victim.send(node, victim.ecm("10.1.0.9")));
  expect([victim.inbox.length, node.drops]).toEqual([2000, {}]);
});

test("one client cannot use up its Map-Resolver's rate at a Map-Server", () => {
  const sim = new Sim();
  const common = { sites: SITES, limits: { "per-source-rate": 1000 } };
  const decent = ONE_SET;
  sim.publish("0.ms.example.com", "192.0.2.2");
  const [resolver, server] = ["192.0.2.1", "192.0.2.2"].map((rloc) => sim.start({ rloc, decent, ...common }));
  const [greedy, modest] = [sim.peer("192.0.2.7"), sim.peer("192.0.2.8")];
  sim.run(START_GRACE);
  flood(sim, 3000, 2, (n) => {
    greedy.send(resolver, greedy.ecm("10.1.0.9"));
    if (n % 20 === 0) modest.send(resolver, modest.ecm("10.2.0.9"));
  });
  expect([modest.inbox.length, server.drops]).toEqual([300, {}]);
  expect(resolver.drops["rate-limited"]).toBe(6000 - greedy.inbox.length);
});

test("subscriptions that nobody confirms neither flood their ITR-RLOC nor fill the table", () => {
  const { sim, node, etr, stranger, victim, honest } = setUp({
    pubsub: { key: "pubsub-secret" },
    limits: { subscriptions: 4100 },
  });
  registerLarge(etr, node);
  const subscribing = (n) => ({
    identity: xtr(n),
    records: [{ eid: parseEid("10.1.0.9"), subscribe: true }],
  });
  flood(sim, 1000, 5, (n) => stranger.send(node, stranger.ecm([], { ...subscribing(n), ...naming(victim) })));
  expect(node.drops["table-full"]).toBe(5000 - 4096);
  // It comes by the same way as the flood, as through one Map-Resolver.
  stranger.send(node, honest.ecm([], subscribing(9999)));
  sim.run(200);
  honest.acknowledge(honest.inbox[0], "pubsub-secret");
  sim.run(9000);
  // 8 MB would have gone by now.
  expect(bytesAt(victim)).toBeLessThan(1_250_000);
  sim.run(60_000);
  expect(node.show("subscribers").map(({ to }) => to)).toEqual([["192.0.2.9:4342"]]);
});

test.each([
  ["three quarters of the table by default", { limits: { registrations: 4 } }],
  ["limits.site-registrations", { limits: { "site-registrations": 3 } }],
  [
    "its own max-registrations",
    { limits: { "site-registrations": 1 }, sites: [{ ...SITES[0], "max-registrations": 3 }, TWO_SITES[1]] },
  ],
])("a site may register %s, and then still refreshes and withdraws", (_name, settings) => {
  const { sim, node, etr } = setUp(settings);
  const register = (hosts, fields) =>
    Boolean(
      etr.register(
        node,
        hosts.map((n) => record(`10.${n}.0.0/24`, etr.address, fields)),
      ),
    );
  expect([register([1, 2]), register([3, 4]), register([3]), register([4]), register([1, 2, 3])]).toEqual([
    true,
    false,
    true,
    false,
    true,
  ]);
  expect(node.show("counters").at(-1)).toMatchObject({
    name: "table-full",
    count: 2,
    detail: 'site "campus" would pass its limit of 3 registrations',
  });
  expect(etr.register(node, record("172.16.0.0/24", etr.address), { key: "branch-secret" })).toBeDefined();
  expect([register([1], { ttl: 0 }), register([4]), register([5])]).toEqual([true, true, false]);
  sim.run(180_000);
  expect(register([7, 8, 9])).toBe(true);
});

test("a site's limit counts what SCSP brings", () => {
  const sim = new Sim();
  const start = (rloc, peers, limits) =>
    sim.start({ rloc, sites: SITES, scsp: { key: "sync", peers }, limits });
  const [wide, narrow] = [
    start("192.0.2.1", "192.0.2.2", {}),
    start("192.0.2.2", "192.0.2.1", { "site-registrations": 2 }),
  ];
  sim.run(5000);
  sim.peer("192.0.2.6").register(
    wide,
    range(3).map((n) => record(`10.${n}.0.0/24`, "192.0.2.6")),
    { identity: identityOf(1) },
  );
  sim.run(1000);
  expect([wide, narrow].map(({ table }) => Object.keys(table).length)).toEqual([3, 2]);
});

test("limits.members keeps out a newcomer, and a full table keeps out no member", () => {
  const sim = new Sim();
  const decent = { mode: "push", group: "233.252.1.1", key: "group-secret", seeds: "192.0.2.1" };
  const start = (host) => {
    const node = sim.start({
      rloc: `192.0.2.${host}`,
      sites: SITES,
      eids: host === 1 ? "10.1.0.0/24" : [],
      decent,
      limits: { members: 2, registrations: 1 },
    });
    sim.run(3000);
    return node;
  };
  const [first] = [1, 2, 3].map(start);
  expect(first.members).toEqual(["192.0.2.1", "192.0.2.2"]);
  expect(first.show("counters").at(-1).detail).toMatch(/limits\.members, which is 2/);
  expect(first.table["10.1.0.0/24"]).toBe("192.0.2.1");
});

test("one key cannot fill the table of nonces, and its idle senders make way for its own", () => {
  let [now, wall] = [0, 1e12];
  const guard = new ReplayGuard({ read: () => undefined }, { now: () => now, wall: () => wall });
  const [greedy, other] = [KEY, "other"].map((secret) => signingWith(new Key(0, secret), 2));
  const admit = (signing, n) => guard.admit({ nonce: nonceOf(1), identity: xtr(n) }, signing);
  expect(admit(other, 0)).toBe("fresh");
  expect(range(50_000).filter((n) => admit(greedy, n) === "fresh")).toHaveLength(49_152);
  expect(admit(other, 1)).toBe("fresh");
  // A step of the clock ages nothing, and keeps nothing from ageing.
  wall = 2e12;
  expect(admit(greedy, 60_000)).toBe("table-full");
  [now, wall] = [25 * 3_600_000, 0];
  expect([admit(greedy, 60_000), admit(other, 0)]).toEqual(["fresh", "replay"]);
});

test("an SCSP neighbour cannot list more to be asked for than the cache could hold", () => {
  const cache = {
    capacity: 32_000,
    find: (key) => (key === "held" ? { key, originator: "a", sequence: 1 } : undefined),
  };
  const list = new RequestList({ clock: { alarm: () => undefined }, cache }, () => undefined);
  for (const key of [...range(5000).map(String), "held"]) list.add({ key, originator: "a", sequence: 2 });
  expect([list.size, list.get("held").sequence]).toEqual([2001, 2]);
});

test("no plan to change the modulus is made that could not be read back", () => {
  const done = { epoch: LAST_EPOCH - 1, from: 2, to: 3, phase: Phase.done, members: 2, undoes: false };
  const last = { epoch: LAST_EPOCH, from: 3, to: 2, phase: Phase.move, members: 2, undoes: true };
  expect(isPlan(nextPlan(done, last, 2))).toBe(true);
  const host = { clock: { now: () => 0 }, disk: { read: () => ({ plan: { ...last, phase: Phase.done } }) } };
  const resharder = new Resharder(host, { domain: "ms.example.com", apply: () => undefined });
  expect(() => resharder.begin(4)).toThrow(/used up/);
});
