// Another router is reached by any path that works.
import { describe, expect, test } from "vitest";
import { writeEncapsulated } from "../../../wire/ecm.ts";
import { parseEid } from "../../../wire/eid-text.ts";
import { decentIdentity } from "../../../wire/site-id.ts";
import { encode, identityOf, nonceOf, record, SITES } from "../../support/peer.ts";
import { isAligned } from "../../support/scsp.ts";
import { Sim, START_GRACE } from "../../support/sim.ts";
import { address, address6, PULL, push, Sites } from "../../support/sites.ts";
import { range } from "../../support/tools.ts";

const dual = (n) => ({ rloc: [address(n), address6(n)] });
const noIpv4 = ({ from }) => from.ip.length === 4 && from.ip[3] < 90;

describe("dual-stack push members that lose IPv4", () => {
  function setUp(settings) {
    const sites = new Sites(push());
    const nodes = [1, 2].map((n) => sites.router(n, { ...dual(n), ...settings }));
    sites.run(5000);
    sites.cut = noIpv4;
    return { sites, nodes };
  }

  test("stay registered, and a change still takes under two seconds", () => {
    const { sites, nodes } = setUp();
    expect(sites.flow(1, "10.2.0.1", 400_000)).toBe("2");
    nodes[1].add("10.9.0.0/24");
    sites.run(10);
    expect(sites.flow(1, "10.9.0.1", 100)).toBe("2");
  });

  test("find each other after a restart, though their seed is an IPv4 address", () => {
    const { sites } = setUp();
    sites.again(2);
    expect(sites.flow(2, "10.1.0.1", 5000)).toBe("1");
  });

  test("keep their SCSP session, and pass an outside xTR's Map-Registers on", () => {
    const { sites, nodes } = setUp({ scsp: { key: "sync" } });
    sites.run(60_000);
    sites.trace = [];
    sites.peer(address6(99)).register(address6(1), record("10.9.0.0/24", address6(99)));
    expect([nodes.map(isAligned), nodes[1].table["10.9.0.0/24"]]).toEqual([[true, true], address6(99)]);
    expect(nodes.flatMap(({ logs }) => logs).filter(({ message }) => /lost an SCSP/.test(message))).toEqual(
      [],
    );
  });

  test("still get their groups' packets", () => {
    const sitesBlock = [{ ...SITES[0], prefixes: ["10.0.0.0/8", "(*, 232.0.0.0/8)"] }];
    const { sites, nodes } = setUp({ sites: sitesBlock });
    nodes[1].add("(*, 232.1.1.1)");
    expect(sites.flow(1, "232.1.1.1", 8000)).toBe("2");
  });
});

describe.each([
  ["pull", PULL, {}],
  ["pull with SCSP", PULL, { scsp: { key: "sync" } }],
  ["push", undefined, {}],
])("in %s", (_, decent, extra) => {
  test("an IPv4-only server holds an IPv6-only ETR's EIDs, through a restart and a withdrawal", () => {
    const sites = new Sites(decent ?? push([address(2)]), [address(1), address(2), address6(2)]);
    sites.router(1, extra);
    sites.router(2, { ...dual(2), ...extra });
    const etr = sites.router(5, { rloc: address6(5), decent: decent ?? push([address6(2)]) });
    const held = () => sites.routers.get(1).table["10.5.0.0/24"];
    sites.run(400_000);
    expect(held()).toBe(address6(5));
    sites.again(1);
    sites.run(2000);
    expect(held()).toBe(address6(5));
    etr.stop();
    sites.run(100);
    expect(held()).toBeUndefined();
  });
});

test("a request reaches an ETR that answers for itself by its second locator", () => {
  const sites = new Sites(PULL, [address(1), address6(1)]);
  sites.router(1, dual(1));
  sites.router(2, { ...dual(2), eids: [{ prefix: "10.2.0.0/24", "proxy-reply": false }] });
  sites.router(3, dual(3));
  sites.run(START_GRACE);
  for (const [n, size] of [4, 16].entries()) {
    sites.cut = ({ from, to }) => from.ip.length === size && from.ip.at(-1) === 1 && to.ip.at(-1) === 2;
    const answers = [];
    sites.routers
      .get(3)
      .system.itr.resolve(parseEid(`10.2.0.${n}`), ({ records }) => answers.push(...records));
    sites.run(3100);
    expect(answers).toMatchObject([{ authoritative: true }]);
  }
});

test("a withdrawal goes through the next member where the client's own has died", () => {
  const sites = new Sites(push());
  const [first, second] = range(2, 1).map((n) => sites.router(n));
  const client = sites.router(3, { decent: { ...push(), key: undefined, member: false } });
  sites.run(5000);
  first.kill();
  client.ask({ command: "remove", eids: ["10.3.0.0/24"] });
  sites.run(4000);
  expect(second.table).not.toHaveProperty(["10.3.0.0/24"]);
});

test("Map-Registers from the other family may overtake each other, but none is taken twice or after a later one", () => {
  const sites = new Sites(PULL, [address(1), address(2)]);
  const server = sites.router(1);
  const [relay, etr] = [sites.peer(address(2)), sites.peer(address6(5))];
  const identity = decentIdentity(identityOf(5).xtrId, "registers-everywhere");
  const message = (nonce, eid, ttl) => {
    const register = etr.mapRegister(
      [eid].flat().map((each) => record(each, address6(5), { ttl })),
      { identity, nonce: nonceOf(nonce) },
    );
    return encode((to) => writeEncapsulated(to, etr.endpoint, new Uint8Array(16), () => to.bytes(register)));
  };
  const held = (...messages) => {
    for (const each of messages) relay.exchange(server, each);
    return Object.keys(server.table).slice(1);
  };
  sites.run(100);
  expect(held(message(12, "10.5.2.0/24", 10), message(11, ["10.5.1.0/24", "10.5.2.0/24"], 10))).toEqual([
    "10.5.1.0/24",
    "10.5.2.0/24",
  ]);
  expect(
    held(message(20, "10.5.1.0/24", 0), message(11, "10.5.1.0/24", 10), message(19, "10.5.1.0/24", 10)),
  ).toEqual(["10.5.2.0/24"]);
  etr.send(
    server,
    etr.mapRegister(record("10.5.2.0/24", address6(5), { ttl: 0 }), { identity, nonce: nonceOf(30) }),
  );
  expect(held(message(29, "10.5.2.0/24", 10))).toEqual([]);
  sites.run(4000);
  expect(held(message(28, "10.5.3.0/24", 10))).toEqual([]);
});

describe("Map-Registers that come straight from their router, out of order", () => {
  function setUp(siteId) {
    const sim = new Sim();
    const server = sim.start({ rloc: address(1), sites: SITES });
    const etr = sim.peer(address(5));
    const identity = { ...identityOf(5), ...(siteId && { siteId }) };
    /** Returns whether it was acknowledged. */
    const send = (to, nonce, eid, ttl = 10) =>
      etr
        .exchange(to, etr.mapRegister(record(eid, address(5), { ttl }), { identity, nonce: nonceOf(nonce) }))
        .some((notify) => notify.nonce.low === nonce);
    send(server, 1, "10.5.0.0/24");
    sim.run(4000);
    return { sim, server, send };
  }

  test("are taken from this program, each once", () => {
    const { server, send } = setUp(decentIdentity(identityOf(5).xtrId, "plain").siteId);
    const taken = [
      send(server, 12, "10.5.2.0/24"),
      send(server, 11, "10.5.0.0/24", 0),
      send(server, 10, "10.5.0.0/24"),
      send(server, 11, "10.5.0.0/24", 0),
    ];
    expect(taken).toEqual([true, true, false, false]);
    expect(Object.keys(server.table)).toEqual(["10.5.2.0/24"]);
  });

  test("are refused after a pause, after the server's restart, and from an earlier run", () => {
    const { sim, server, send } = setUp(decentIdentity(identityOf(5).xtrId, "plain").siteId);
    expect(send(server, 12, "10.5.2.0/24")).toBe(true);
    sim.run(4000);
    expect(send(server, 11, "10.5.1.0/24")).toBe(false);
    expect(send(server, 22, "10.5.2.0/24")).toBe(true);
    const next = server.restart();
    expect(send(next, 21, "10.5.1.0/24")).toBe(false);
    expect(send(next, 2 ** 24, "10.5.2.0/24")).toBe(true);
    expect(send(next, 30, "10.5.1.0/24")).toBe(false);
  });

  test("are refused from another maker's router", () => {
    const { server, send } = setUp();
    expect([send(server, 12, "10.5.2.0/24"), send(server, 11, "10.5.1.0/24")]).toEqual([true, false]);
  });
});

test("a short cut costs a server in the other family one Map-Register of a large table, and not the rest", () => {
  const sites = new Sites(PULL, [address(1), address(2), address6(2)]);
  const [server] = [sites.router(1), sites.router(2, dual(2))];
  sites.run(START_GRACE);
  sites.cut = ({ to }) => to.ip[3] === 1;
  sites.router(5, { rloc: address6(5), eids: range(1000).map((n) => `10.5.${n >> 8}.${n & 255}`) });
  sites.run(2100);
  sites.cut = () => false;
  sites.run(2000);
  expect(Object.keys(server.table).length).toBeGreaterThan(950);
});

test("with SCSP, an IPv4-only member gives up a host that has moved to an IPv6-only one", () => {
  const sites = new Sites(push([address(2)]));
  const scsp = { key: "sync" };
  const [old] = [sites.router(1, { scsp }), sites.router(2, { ...dual(2), scsp })];
  const next = sites.router(5, { rloc: address6(5), decent: push([address6(2)]), scsp });
  sites.run(5000);
  for (const node of [old, next]) {
    node.add("10.9.0.9");
    sites.run(5000);
  }
  expect(old.show("eids").map(({ eid }) => eid)).toEqual(["10.1.0.0/24"]);
});

test("an IPv4-only server answers for an IPv6-only ETR that did not ask for proxy replies", () => {
  const sites = new Sites(PULL, [address(1), address(2), address6(2)]);
  sites.router(1);
  sites.router(2, dual(2));
  sites.router(5, { rloc: address6(5), eids: [{ prefix: "10.5.0.0/24", "proxy-reply": false }] });
  sites.run(START_GRACE);
  expect(sites.peer(address(99), 40_000).lig(address(1), "10.5.0.1")).toEqual([`10.5.0.0/24 ${address6(5)}`]);
});

test.each([
  ["an ordinary lookup", {}],
  ["a subscription", { pubsub: { key: "pubsub" } }],
])("the second try of %s reaches an ETR at another address, from which it replies", (_, extra) => {
  const sites = new Sites(PULL, [address(1)]);
  const uplinks = (n) => ({ rloc: [address(n), `198.51.100.${n}`], ...extra });
  sites.router(1, uplinks(1));
  sites.router(2, { ...uplinks(2), eids: [{ prefix: "10.2.0.0/24", "proxy-reply": false }] });
  const itr = sites.router(3, extra);
  sites.run(START_GRACE);
  sites.cut = ({ from, to }) => from.ip[0] === 192 && from.ip[3] === 2 && to.ip[3] === 3;
  sites.ping(3, "10.2.0.1", 1100);
  expect(itr.show("cache").map(({ eid }) => eid)).toEqual(["10.2.0.0/24"]);
});
