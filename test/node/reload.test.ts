import { describe, expect, test } from "vitest";
import { parseEid } from "../../wire/eid-text.ts";
import { RegisterFlag } from "../../wire/map-register.ts";
import { brief, identityOf, KEY, PROXY, record, SITES } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { range } from "../support/tools.ts";

const ADDRESSES = ["192.0.2.1", "192.0.2.2", "192.0.2.3"];
const PUSH = { mode: "push", group: "233.252.1.1", key: "group-secret", seeds: "192.0.2.1" };
const PULL = { mode: "pull", domain: "ms.example.com", modulus: 2, "lookup-lengths": { "10.0.0.0/8": 24 } };
const states = (node) => [...new Set(node.show("registrations").map(({ state }) => state))];

function alone(settings = {}) {
  const sim = new Sim();
  sim.publish("0.ms.example.com", "192.0.2.1");
  sim.publish("1.ms.example.com", "192.0.2.1");
  const node = sim.start({ rloc: "192.0.2.1", sites: SITES, ...settings });
  sim.run(100);
  return { sim, node, peer: sim.peer("192.0.2.7") };
}

describe.each(["push", "pull"])("in %s mode", (mode) => {
  /** Every kind of key, with the key-ids given. */
  function keyed(ids) {
    const keys = (name) => ({ keys: ids.map((id) => ({ key: `${name}-${id}`, "key-id": id })) });
    return {
      sites: [{ name: "campus", prefixes: "10.0.0.0/8", ...keys("site") }],
      decent: mode === "push" ? { ...PUSH, key: undefined, ...keys("group") } : PULL,
      "lisp-sec": { mode: "require", ...keys("lookup") },
      pubsub: keys("pubsub"),
      scsp: keys("sync"),
    };
  }

  test("every key is rotated, node by node, with no registration lost, no lookup failed and nothing dropped", () => {
    const sim = new Sim();
    sim.publish("0.ms.example.com", "192.0.2.1", "192.0.2.2");
    sim.publish("1.ms.example.com", "192.0.2.2", "192.0.2.3");
    const nodes = ADDRESSES.map((rloc, n) => {
      const eids = [`10.${n}.0.0/24`, { prefix: `10.${n}.1.0/24`, "proxy-reply": false }];
      return sim.start({
        rloc,
        eids,
        "register-interval": "10s",
        "registration-timeout": "30s",
        ...keyed([1]),
      });
    });
    sim.run(15_000);
    const held = () => nodes.map(({ table, drops }) => ({ table, drops }));
    const before = held();
    const answers = [];
    let host = 0;
    const lookUpAll = () => {
      host++;
      for (const node of nodes)
        for (const [n, address] of ADDRESSES.entries())
          for (const third of [0, 1])
            node.system.itr.resolve(parseEid(`10.${n}.${third}.${host}`), ({ records }) =>
              answers.push(brief(records[0]) === `10.${n}.${third}.0/24 ${address}`),
            );
    };
    for (const ids of [[1, 2], [2, 1], [2]]) {
      for (const node of nodes) {
        // Lookups are on their way as the node changes.
        lookUpAll();
        sim.run(1);
        node.reload(keyed(ids));
        expect(nodes.map(states)).toEqual(nodes.map(() => ["registered"]));
        sim.run(200);
        expect(answers.splice(0)).toEqual(Array(18).fill(true));
      }
    }
    sim.run(100_000);
    expect(held()).toEqual(before);
    expect(new Set(nodes.flatMap((node) => node.show("sync").map(({ alignment }) => alignment)))).toEqual(
      new Set(["aligned"]),
    );
    expect(
      sim
        .peer("192.0.2.7")
        .register(nodes[1], record("10.9.0.0/24", "192.0.2.7"), { key: "site-1", keyId: 1 }),
    ).toBeUndefined();
    expect(nodes[1].drops["unknown-key-id"]).toBe(1);
  });
});

test("an unchanged file sends nothing, and keeps what others have registered", () => {
  const sim = new Sim();
  const nodes = ADDRESSES.map((rloc, n) =>
    sim.start({ rloc, sites: SITES, eids: `10.${n}.0.0/24`, decent: PUSH }),
  );
  sim.peer("192.0.2.7").register(nodes[0], record("10.7.0.0/24", "192.0.2.7"));
  sim.run(10_000);
  const { table } = nodes[0];
  sim.trace = [];
  nodes[0].reload({});
  sim.run(1000);
  expect([sim.trace, nodes[0].table]).toEqual([[], table]);
  expect(table["10.7.0.0/24"]).toBe("192.0.2.7");
});

test("EIDs are added, changed and withdrawn, and those of eid add stay and take the new weight", async () => {
  const { sim, node, peer } = alone({ eids: ["10.1.0.0/24", "10.2.0.0/24"] });
  await node.add("10.9.0.0/24");
  node.reload({
    rloc: { address: "192.0.2.1", weight: 7 },
    eids: [{ prefix: "10.2.0.0/24", ttl: 3 }, "10.3.0.0/24"],
  });
  sim.run(100);
  expect(
    node.show("mappings").map(({ eid, ttl, locators }) => `${eid} ${ttl} ${locators[0].weight}`),
  ).toEqual(["10.2.0.0/24 3 7", "10.3.0.0/24 10 7", "10.9.0.0/24 10 7"]);
  expect(peer.lig(node, "10.1.0.9")[0]).toMatch(/negative/);
});

test("a new site registers at once, and a removed one loses its registrations", () => {
  const branch = { name: "branch", key: "branch-secret", prefixes: "172.16.0.0/12" };
  const { sim, node, peer } = alone();
  const register = () => peer.register(node, record("172.16.0.0/24", peer.address), { key: branch.key });
  peer.register(node, record("10.7.0.0/24", peer.address));
  expect(register()).toBeUndefined();
  node.reload({ sites: [...SITES, branch] });
  expect(register()).toBeDefined();
  node.reload({ sites: [branch] });
  sim.run(10);
  expect(node.table).toEqual({ "172.16.0.0/24": peer.address });
});

test("EIDs that go together with their site's prefix hold no other back, and raise no alarm", () => {
  const eids = (first) => range(20).map((n) => `${first}.${n}.0/24`);
  const sites = [{ ...SITES[0], prefixes: ["10.0.0.0/8", "172.16.0.0/12"] }];
  const { sim, node } = alone({ sites, eids: [...eids("10.1"), ...eids("172.16")] });
  node.reload({ sites: SITES, eids: [...eids("10.1"), ...eids("10.2")] });
  sim.run(50);
  expect(Object.keys(node.table)).toEqual([...eids("10.1"), ...eids("10.2")]);
  sim.run(200_000);
  expect([node.drops, node.logs.filter(({ message }) => /no Map-Notify/.test(message))]).toEqual([
    { "no-site": 2 },
    [],
  ]);
});

test("an EID is withdrawn under its site's new name and key", () => {
  const { sim, node } = alone({ eids: "10.1.0.0/24" });
  node.reload({ sites: [{ ...SITES[0], name: "renamed", key: "new" }], eids: [] });
  sim.run(50);
  expect([node.table, node.drops]).toEqual([{}, {}]);
});

test.each([
  ["passes to the site around it", [], {}],
  [
    "is renamed",
    [{ name: "renamed", key: "inner-secret", prefixes: "10.7.0.0/16" }],
    { "10.7.0.0/24": "192.0.2.7" },
  ],
])("a long registration whose site %s", (_name, after, table) => {
  const { sim, node, peer } = alone({
    sites: [...SITES, { name: "inner", key: "inner-secret", prefixes: "10.7.0.0/16" }],
  });
  peer.register(node, record("10.7.0.0/24", peer.address, { ttl: 1440 }), {
    key: "inner-secret",
    flags: PROXY | RegisterFlag.useTtl,
  });
  node.reload({ sites: [...SITES, ...after] });
  sim.run(179_000);
  expect(Object.keys(node.table)).toHaveLength(1);
  sim.run(2000);
  expect(node.table).toEqual(table);
});

test("SCSP brings what a server had refused before it got the site", () => {
  const sim = new Sim();
  const start = (rloc, peers, sites) => sim.start({ rloc, sites, scsp: { key: "sync", peers } });
  const [first, second] = [start("192.0.2.1", "192.0.2.2", SITES), start("192.0.2.2", "192.0.2.1", [])];
  sim.peer("192.0.2.7").register(first, record("10.7.0.0/24", "192.0.2.7"));
  sim.run(10_000);
  second.reload({ sites: SITES });
  sim.run(3000);
  expect(second.table).toEqual({ "10.7.0.0/24": "192.0.2.7" });
});

test("a layer that DNS names is registered once the core has a site for it", () => {
  const sim = new Sim();
  sim.publish("group.example.com", "233.252.2.2");
  const layers = [{ name: "blue", group: "group.example.com", key: "layer-secret" }];
  const nodes = ADDRESSES.map((rloc) => sim.start({ rloc, decent: PUSH, layers }));
  sim.run(5000);
  for (const node of nodes)
    node.reload({ sites: [{ name: "core", key: KEY, prefixes: "(*, 233.252.0.0/16)" }] });
  sim.run(10_000);
  expect(nodes[0].show("members", "blue").filter(({ xtrId }) => xtrId)).toHaveLength(3);
});

test("the file may take up an adopted modulus, which is then the node's own", () => {
  const { sim } = alone({ decent: PULL, dncp: { key: "agree" } });
  const node = sim.start({
    rloc: "192.0.2.2",
    sites: SITES,
    decent: { ...PULL, modulus: undefined },
    dncp: { key: "agree" },
  });
  sim.run(10_000);
  expect(node.show("agreement")[0].settings).toMatchObject({ modulus: "2", adopted: "yes" });
  node.reload({ decent: PULL });
  expect(node.show("agreement")[0].settings.adopted).toBeUndefined();
});

test("a fingerprint that leaves trusted gets a warning", () => {
  const dncp = { trust: "consensus", trusted: "a".repeat(64) };
  const { node } = alone({ decent: PUSH, dncp });
  expect(node.reload({})).toEqual([]);
  expect(node.reload({ dncp: { ...dncp, trusted: [] } })).toMatchObject([
    { message: expect.stringContaining("trust deny") },
  ]);
});

test("a replay stays one across a reload", () => {
  const { node, peer } = alone();
  const message = peer.mapRegister(record("10.7.0.0/24", peer.address), { identity: identityOf(1) });
  expect(peer.exchange(node, message)).toHaveLength(1);
  node.reload({ sites: [{ ...SITES[0], name: "renamed" }] });
  expect([peer.exchange(node, message), node.drops]).toEqual([[], { replay: 1 }]);
});

test("limits, timers and the MTU take effect", () => {
  const { sim, node, peer } = alone({ eids: "10.1.0.0/24" });
  node.reload({
    limits: { registrations: 2 },
    "register-interval": "1s",
    "registration-timeout": "3s",
    mtu: 1500,
  });
  expect([7, 8].map((n) => Boolean(peer.register(node, record(`10.${n}.0.0/24`, peer.address))))).toEqual([
    true,
    false,
  ]);
  sim.run(10_000);
  expect(node.table).toEqual({ "10.1.0.0/24": "192.0.2.1" });
  expect(node.node.context.network.room(peer.endpoint.ip)).toBe(1472);
});

test("new seeds, Map-Servers, SCSP peers, DNCP peers and DNS servers are used", () => {
  const sim = new Sim();
  const start = (host, settings) => sim.start({ rloc: `192.0.2.${host}`, sites: SITES, ...settings });
  const [first, second] = [1, 2].map((host) => start(host, { decent: { ...PUSH, seeds: [] } }));
  const companions = (peers) => ({ scsp: { key: "sync", peers }, dncp: { key: "agree", peers } });
  const [third, fourth] = [start(3, companions("192.0.2.4")), start(4, companions("192.0.2.99"))];
  const fifth = start(5, { dncp: { key: "agree", peers: "192.0.2.99" } });
  const xtr = start(6, { "map-servers": "192.0.2.99", eids: "10.6.0.0/24" });
  const puller = start(7, { decent: { ...PULL, "dns-servers": "192.0.2.53" } });
  sim.run(5000);
  const servers = new Set();
  sim.dns = (_query, { server }) => void servers.add(server);
  second.reload({ decent: PUSH });
  fourth.reload(companions("192.0.2.3"));
  fifth.reload({ dncp: { key: "agree", peers: "192.0.2.3" } });
  xtr.reload({ "map-servers": "192.0.2.3" });
  puller.reload({ decent: { ...PULL, "dns-servers": "192.0.2.54" } });
  sim.run(60_000);
  expect(first.members).toHaveLength(2);
  expect(fourth.table).toEqual({ "10.6.0.0/24": "192.0.2.6" });
  expect(third.show("agreement")).toHaveLength(3);
  expect([...servers]).toEqual(["192.0.2.54"]);
});

test("DNCP publishes the new sites", () => {
  const sim = new Sim();
  const nodes = ADDRESSES.slice(0, 2).map((rloc) =>
    sim.start({ rloc, sites: SITES, decent: PUSH, dncp: { key: "agree" } }),
  );
  const differences = () => {
    sim.run(5000);
    return nodes[0].show("agreement")[1].differences.map(({ setting }) => setting);
  };
  const sites = [{ ...SITES[0], keys: [{ key: KEY }, { key: "next", "key-id": 1 }], key: undefined }];
  expect(differences()).toEqual([]);
  nodes[1].reload({ sites });
  expect(differences()).toEqual(["keys"]);
  nodes[0].reload({ sites });
  expect(differences()).toEqual([]);
});

test("LISP-SEC is turned on in a running system, and what was cached without it soon goes", async () => {
  const { sim, node } = alone();
  const etr = sim.start({
    rloc: "192.0.2.2",
    sites: SITES,
    "map-servers": "192.0.2.1",
    eids: [{ prefix: "10.2.0.0/24", "proxy-reply": false }],
  });
  const itr = sim.start({ rloc: "192.0.2.3", "map-resolvers": "192.0.2.1" });
  const lookUp = async () => {
    sim.run(1100);
    const asked = itr.ask({ command: "lig", eid: "10.2.0.9", refresh: true });
    sim.run(50);
    const [{ records, protected: verified = false }] = await asked;
    return `${records[0].locators[0].address} ${verified}`;
  };
  const results = [];
  for (const mode of ["answer", "protect", "require"]) {
    for (const each of [node, etr, itr]) {
      each.reload({ "lisp-sec": { key: "lookup-secret", mode } });
      if (each === itr) expect(itr.show("cache")[0].expiresIn <= 60).toBe(mode !== "answer");
      results.push(await lookUp());
    }
  }
  expect(results).toEqual([...Array(5).fill("192.0.2.2 false"), ...Array(4).fill("192.0.2.2 true")]);
});

test("the list of subscriptions follows the file", () => {
  const { sim, node } = alone({ eids: ["10.1.0.0/24", "10.2.0.0/24"], pubsub: { key: "pubsub" } });
  const itr = sim.start({
    rloc: "192.0.2.3",
    "map-resolvers": "192.0.2.1",
    pubsub: { key: "pubsub", subscribe: "10.1.0.0/24" },
  });
  sim.run(100);
  itr.reload({ pubsub: { key: "pubsub", subscribe: "10.2.0.0/24" } });
  sim.run(700_000);
  expect(node.show("subscribers").map(({ eid }) => eid)).toEqual(["10.2.0.0/24"]);
});

test("a layer and a group that DNS names keep their members through a change of key", () => {
  const sim = new Sim();
  sim.publish("group.example.com", "233.252.2.2");
  const settings = (key) => ({
    sites: [{ name: "core", key: KEY, prefixes: "(*, 233.252.0.0/16)" }],
    decent: PUSH,
    layers: [{ name: "blue", group: "group.example.com", key, sites: SITES }],
  });
  const nodes = ADDRESSES.map((rloc) => sim.start({ rloc, ...settings("old") }));
  sim.run(10_000);
  for (const node of nodes) node.reload(settings("new"));
  sim.run(400_000);
  expect(nodes.map((node) => node.show("members", "blue").filter(({ xtrId }) => xtrId).length)).toEqual([
    3, 3, 3,
  ]);
});

test("a tunnel gets its new routes, and where the kernel refuses, nothing changes", () => {
  const { node } = alone({ tunnel: { routes: "10.0.0.0/8" } });
  const change = { tunnel: { routes: ["10.0.0.0/8", "172.16.0.0/12"] }, eids: "10.1.0.0/24" };
  node.tunnels.rerouteFailure = "the route exists";
  expect(() => node.reload(change)).toThrow(/tunnel.routes: the route exists/);
  expect(node.show("eids")).toEqual([]);
  node.tunnels.rerouteFailure = undefined;
  node.reload(change);
  expect(node.tunnels.routing.get("lisp0")).toEqual({
    routes: change.tunnel.routes.map(parseEid),
    ownPrefixes: [parseEid("10.1.0.0/24")],
  });
});

const TUNNEL = { tunnel: { routes: "10.0.0.0/8" } };
const LAYER = { group: "233.252.2.2", key: "layer-secret" };
const CORE = {
  decent: PUSH,
  sites: [...SITES, { name: "groups", key: "groups-secret", prefixes: "(*, 233.252.2.0/24)" }],
};

test.each([
  ["state-dir", {}, { "state-dir": "elsewhere" }],
  ["decent.mode", {}, { decent: PUSH }],
  ["decent", { decent: PUSH }, { decent: undefined }],
  ["decent.mode", { decent: PUSH }, { decent: PULL }],
  ["decent.group", { decent: PUSH }, { decent: { ...PUSH, group: "233.252.1.2" } }],
  ["decent.legacy", { decent: PUSH }, { decent: { ...PUSH, legacy: true } }],
  ["decent.modulus", { decent: PULL }, { decent: { ...PULL, modulus: 3 } }],
  [
    "decent.lookup-lengths",
    { decent: PULL },
    { decent: { ...PULL, "lookup-lengths": { "10.0.0.0/8": 16 } } },
  ],
  ["map-servers", {}, { "map-servers": "192.0.2.9" }],
  ["pubsub", {}, { pubsub: { key: "pubsub" } }],
  ["scsp", { decent: PUSH }, { scsp: { key: "sync" } }],
  ["dncp", { decent: PUSH }, { dncp: { key: "agree" } }],
  ["layers", CORE, { layers: [LAYER] }],
  ["tunnel", {}, TUNNEL],
  ["tunnel.petr", TUNNEL, { tunnel: { ...TUNNEL.tunnel, petr: true } }],
  ["rloc-probe", TUNNEL, { "rloc-probe": false }],
])("a change of %s is refused at its place, with the rest of the file", (path, before, change) => {
  const { node } = alone(before);
  expect(() => node.reload({ ...change, eids: "10.1.0.0/24" })).toThrow(
    new RegExp(`^[^\\n]* ${path}: [^\\n]*restart[^\\n]*$`),
  );
  expect(node.show("eids")).toEqual([]);
});

test("a file that leaves an added EID under no site is refused", async () => {
  const { node } = alone();
  await node.add("10.9.0.0/24");
  expect(() => node.reload({ sites: [{ ...SITES[0], prefixes: "10.0.0.0/16" }] })).toThrow(
    /sites: this node registers 10\.9\.0\.0\/24.*eid remove/,
  );
});
