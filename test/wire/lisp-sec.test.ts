import { describe, expect, test } from "vitest";
import { ipAddress } from "../../wire/address.ts";
import { parseIp } from "../../wire/ip.ts";
import { OTK, SECRET, sec } from "../support/lisp-sec.ts";
import { eidAd, protect } from "../support/openssl-sec.ts";
import { brief, decode, KEY, ONE_SET, SITES } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { toHex } from "../support/tools.ts";

async function lig(sim, node, eid, wait = 3000) {
  const asked = node.ask({ command: "lig", eid, refresh: true });
  sim.run(wait);
  const [result] = await asked;
  const [{ eid: prefix, locators, action }] = result.records;
  return `${prefix} ${locators.map(({ address }) => address).join(" ") || action}${result.protected ? " protected" : ""}`;
}

describe.each(["push", "pull"])("in %s mode", (mode) => {
  const ADDRESSES = ["192.0.2.1", "192.0.2.2", "192.0.2.3"];
  const DECENT = {
    push: { mode, group: "233.252.1.1", key: "group-secret", seeds: "192.0.2.1" },
    pull: { mode, domain: "ms.example.com", modulus: 3, "lookup-lengths": { "10.0.0.0/8": 24 } },
  }[mode];

  function setUp(settings, sim = new Sim()) {
    sim.trace = [];
    for (const [index, address] of ADDRESSES.entries()) sim.publish(`${index}.ms.example.com`, address);
    const nodes = ADDRESSES.map((rloc, index) => {
      const eids = [`10.${index + 1}.0.0/24`, { prefix: `10.${index + 1}.1.0/24`, "proxy-reply": false }];
      return sim.start({ rloc, sites: SITES, decent: DECENT, eids, ...settings(index) });
    });
    sim.run(5000);
    return { sim, nodes };
  }

  test.each([
    ["alone", {}],
    ["with PubSub", { pubsub: { key: "pubsub-secret" } }],
  ])(
    "require, %s: every member and an outside ITR get every EID, from proxies and ETRs",
    async (_name, more) => {
      const { sim, nodes } = setUp(() => ({ ...sec("require"), ...more }));
      const outsider = sim.start({
        rloc: "192.0.2.9",
        "map-resolvers": "192.0.2.2",
        ...sec("require"),
        ...more,
      });
      for (const node of [...nodes, outsider])
        for (const [index, address] of ADDRESSES.entries())
          for (const third of [0, 1])
            expect(await lig(sim, node, `10.${index + 1}.${third}.9`, 50)).toBe(
              `10.${index + 1}.${third}.0/24 ${address} protected`,
            );
      expect(await lig(sim, outsider, "172.16.0.1")).toMatch(/natively-forward protected$/);
      outsider.stop();
      sim.run(100);
      expect(nodes.map(({ drops }) => drops)).toEqual([{}, {}, {}]);
      const ecms = sim.trace
        .filter(({ bytes, to }) => to.port === 4342 && bytes[0] >> 4 === 8)
        .map(({ bytes }) => decode(bytes));
      expect(new Set(ecms.map(({ header }) => header.ad?.otk.wrapId))).toEqual(new Set([2]));
    },
  );

  test("an outside ITR may have a key of its own, which members do not pass on", async () => {
    const keys = [{ key: SECRET }, { key: "branch-secret", "key-id": 7 }];
    const { sim } = setUp((index) =>
      index === 0 ? { "lisp-sec": { keys, mode: "require" } } : sec("require"),
    );
    const outsider = sim.start({ rloc: "192.0.2.9", "map-resolvers": "192.0.2.1", "lisp-sec": keys[1] });
    for (const [index, address] of ADDRESSES.entries())
      expect(await lig(sim, outsider, `10.${index + 1}.1.9`, 50)).toBe(
        `10.${index + 1}.1.0/24 ${address} protected`,
      );
  });

  test.each([
    ["protect", {}, "192.0.2.8"],
    ["protect", { pubsub: { key: "pubsub-secret" } }, "192.0.2.8"],
    ["require", {}, "drop-policy-denied protected"],
  ])("%s %j: an EID whose ETR cannot sign gives %s", async (policy, more, expected) => {
    const { sim, nodes } = setUp(() => ({ ...sec(policy), ...more }));
    sim.start({
      rloc: "192.0.2.8",
      sites: SITES,
      "map-servers": "192.0.2.1",
      eids: [{ prefix: "10.8.0.0/24", "proxy-reply": false }],
    });
    const outsider = sim.start({ rloc: "192.0.2.9", "map-resolvers": "192.0.2.2", ...sec(policy), ...more });
    sim.run(1000);
    for (const node of [...nodes, outsider])
      expect(await lig(sim, node, "10.8.0.9", 1100)).toBe(`10.8.0.0/24 ${expected}`);
  });

  test("members that only answer work beside members that know nothing of it, and beside those that protect", async () => {
    for (const other of [{}, sec("protect")]) {
      const { sim, nodes } = setUp((index) => (index === 1 ? other : sec("answer")));
      for (const node of nodes)
        for (const [index, address] of ADDRESSES.entries())
          expect(await lig(sim, node, `10.${index + 1}.1.9`, 50)).toContain(
            `10.${index + 1}.1.0/24 ${address}`,
          );
    }
  });
});

test("a Map-Server that learns a registration by SCSP knows that its ETR can sign", async () => {
  const sim = new Sim();
  const server = (rloc, peers) =>
    sim.start({ rloc, sites: SITES, scsp: { key: "sync", peers }, ...sec("require") });
  server("192.0.2.1", "192.0.2.2");
  server("192.0.2.2", "192.0.2.1");
  const eids = [{ prefix: "10.8.0.0/24", "proxy-reply": false }];
  sim.start({ rloc: "192.0.2.8", sites: SITES, "map-servers": "192.0.2.1", eids, ...sec() });
  const itr = sim.start({ rloc: "192.0.2.9", "map-resolvers": "192.0.2.2", ...sec("require") });
  sim.run(5000);
  expect(await lig(sim, itr, "10.8.0.9")).toBe("10.8.0.0/24 192.0.2.8 protected");
});

test.each([
  ["protect", "10.8.0.0/24 192.0.2.8", false],
  ["answer", "10.8.0.9/32 negative 1", true],
])("a Map-Resolver in mode %s that asks in a client's place vouches for %s", (mode, expected, cantSign) => {
  const sim = new Sim();
  const decent = ONE_SET;
  sim.publish("0.ms.example.com", "192.0.2.8");
  sim.start({ rloc: "192.0.2.8", sites: SITES, decent, eids: "10.8.0.0/24", ...sec() });
  const resolver = sim.start({ rloc: ["192.0.2.1", "2001:db8:f::1"], sites: SITES, decent, ...sec(mode) });
  sim.run(1000);
  const itr = sim.peer("2001:db8:f::7");
  const ecm = itr.ecm("10.8.0.9", { itrRlocs: [ipAddress(parseIp(itr.address))] });
  const [reply] = itr.exchange(resolver, protect(ecm, OTK, SECRET));
  expect(reply.records.map(brief)).toEqual([expected]);
  expect(toHex(reply.ad.eidAd.bytes)).toBe(toHex(eidAd([expected.split(" ")[0]], OTK, { cantSign })));
});

test("the lisp-sec key may not be a site's", () => {
  expect(() => new Sim().start({ rloc: "192.0.2.1", sites: SITES, "lisp-sec": { key: KEY } })).toThrow(
    /lisp-sec: "campus" has this key too/,
  );
});
