// No answer hides a more-specific, whoever gives it.
import { describe, expect, test } from "vitest";
import { parseEid } from "../../../wire/eid-text.ts";
import { SITES } from "../../support/peer.ts";
import { START_GRACE } from "../../support/sim.ts";
import { address, PULL, push, Sites } from "../../support/sites.ts";
import { range } from "../../support/tools.ts";

test("in pull mode an outside ETR that answers for itself hides no other set's prefix", () => {
  const sites = new Sites({ ...PULL, modulus: 2 }, [address(1)], [address(2)]);
  for (const n of [1, 2, 3]) sites.router(n);
  sites.router(4, { "map-servers": address(1), eids: [{ prefix: "10.9.0.0/16", "proxy-reply": false }] });
  sites.router(5, { eids: ["10.9.7.0/24"] });
  sites.run(START_GRACE);
  expect(
    range(10)
      .map((n) => sites.ping(3, `10.9.${n}.1`))
      .join(""),
  ).toBe("4444444544");
});

describe.each([
  ["push", push(), { ...push(), key: undefined, member: false }],
  ["pull", PULL, PULL],
])("at a layer member that only uses a %s core", (_, core, user) => {
  function setUp(coreEids) {
    const sites = new Sites(core, [address(1)]);
    const groupSite = { ...SITES[0], prefixes: ["(*, 233.252.2.2)"] };
    const layers = (eids) => [
      { name: "west", group: "233.252.2.2", key: "west", sites: [{ ...SITES[0], key: "hosts" }], eids },
    ];
    sites.router(1, { sites: [groupSite, { ...SITES[0], name: "hosts" }], eids: coreEids });
    sites.run(START_GRACE);
    // These two are not told that the core has a site for the same addresses.
    sites.router(2, { decent: user, sites: [groupSite], eids: [], layers: layers(["10.9.0.0/16"]) });
    sites.router(3, { decent: user, sites: [groupSite], eids: [], layers: layers(["10.3.0.0/24"]) });
    sites.run(3000);
    return sites;
  }

  test("a layer's /16 does not hide the core's /24, from its packets or from its clients", () => {
    const sites = setUp(["10.9.7.0/24"]);
    expect(["10.9.7.1", "10.9.8.1"].map((host) => sites.ping(3, host))).toEqual(["1", "2"]);
    const client = sites.peer(address(99), 40_000);
    expect(client.lig(address(2), "10.9.7.2")).toEqual(["10.9.7.0/24 192.0.2.1"]);
    expect(client.lig(address(2), "10.9.6.1")).toEqual(["10.9.6.0/24 192.0.2.2"]);
  });

  test("the core's /8 does not hide a layer's /16, though its answer is cut to a longer prefix", () => {
    // So many that they do not fit one reply.
    const sites = setUp(["10.0.0.0/8", ...range(60).map((n) => `10.9.7.${n}`)]);
    expect(["10.9.6.1", "10.9.7.1", "10.8.0.1"].map((host) => sites.ping(3, host))).toEqual(["2", "1", "1"]);
  });

  test("the layer carries on when the core falls silent", () => {
    const sites = setUp([]);
    sites.routers.get(1).kill();
    expect([sites.ping(3, "10.9.1.1", 2100), sites.ping(3, "10.9.2.1", 10)]).toEqual(["2", "2"]);
  });
});

test.each([
  ["push", push(), {}],
  ["pull", PULL, {}],
  ["pull with PubSub", PULL, { pubsub: { key: "pubsub" } }],
])("in %s a packet goes to the receivers of (S,G) and of (*,G), once each", (_, decent, extra) => {
  const sites = new Sites(decent, [address(1)]);
  const block = [{ ...SITES[0], prefixes: ["10.0.0.0/8", "(*, 232.0.0.0/8)"] }];
  const [, any, specific, both] = range(5, 1).map((n) => sites.router(n, { sites: block, ...extra }));
  sites.run(START_GRACE);
  const after = (node, command, eid) => {
    node.ask({ command, eids: [eid], ttl: 10, proxyReply: true, merge: false });
    return sites.flow(5, "232.1.1.1", 2000);
  };
  expect([
    after(specific, "add", "(10.5.0.1, 232.1.1.1)"),
    after(any, "add", "(*, 232.1.1.1)"),
    after(both, "add", "(*, 232.1.1.1)"),
    after(both, "add", "(10.5.0.1, 232.1.1.1)"),
    after(any, "remove", "(*, 232.1.1.1)"),
  ]).toEqual(["3", "2+3", "2+3+4", "2+3+4", "3+4"]);
  expect(sites.ping(1, "232.1.1.1")).toBe("4");
});

test("an ETR that answers for itself in the core does not answer the core from its layer", () => {
  const sites = new Sites(PULL, [address(1)]);
  const block = [{ ...SITES[0], prefixes: ["10.0.0.0/8", "(*, 233.252.2.2)"] }];
  const layers = [
    {
      name: "west",
      group: "233.252.2.2",
      key: "west",
      sites: [{ ...SITES[0], key: "hosts" }],
      eids: ["10.2.0.9"],
    },
  ];
  sites.router(1, { sites: block });
  sites.router(2, { sites: block, layers, eids: [{ prefix: "10.2.0.0/24", "proxy-reply": false }] });
  sites.run(START_GRACE);
  expect(sites.peer(address(99), 40_000).lig(address(1), "10.2.0.9")).toEqual(["10.2.0.0/24 192.0.2.2"]);
});

test("an ETR that is asked for a prefix it has just withdrawn hides no other router's with a wider one", () => {
  const sites = new Sites(PULL, [address(1)]);
  sites.router(1, { eids: ["10.2.0.10/32"] });
  const etr = sites.router(2, { eids: [{ prefix: "10.2.0.0/24", "proxy-reply": false }] });
  sites.router(3);
  etr.ask({ command: "add", eids: ["10.2.0.9/32"], ttl: 10, proxyReply: false, merge: false });
  sites.run(START_GRACE);
  expect(sites.ping(3, "10.2.0.10")).toBe("1");
  // The withdrawal is lost, so the server still forwards the lookup.
  sites.cut = ({ from, to }) => from.ip[3] === 2 && to.ip[3] === 1;
  etr.ask({ command: "remove", eids: ["10.2.0.9/32"] });
  expect(["10.2.0.9", "10.2.0.10"].map((host) => sites.ping(3, host))).toEqual(["2", "1"]);
  sites.run(181_000);
  const [role, host] = [etr.system.etr, parseEid("10.2.0.9")];
  expect(role.answer(role.match(host), host, 1000).map(({ eid }) => eid.length)).toEqual([24]);
});
