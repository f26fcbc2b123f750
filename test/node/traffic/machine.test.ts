// The machine changes under a running node: its addresses, its uplinks and its LAN.
import { describe, expect, test } from "vitest";
import { formatIp } from "../../../wire/ip.ts";
import { isAligned } from "../../support/scsp.ts";
import { address, findings, PULL, push, Sites } from "../../support/sites.ts";

const wan = (text, working = true) => ({ wan0: { addresses: [text], working } });
const onWan = (sites, n, settings = {}, links = wan(address(n))) =>
  sites.router(n, { rloc: "wan0", ...settings }, undefined, { links });
const bothWays = (sites, a, b, duration) => [
  sites.flow(a, `10.${b}.0.1`, duration),
  sites.ping(b, `10.${a}.0.1`),
];

describe("a new address", () => {
  test("of the only seed leaves it the same member to push, SCSP and DNCP, also after a restart of the other", async () => {
    const sites = new Sites(push());
    const nodes = [1, 2, 3].map((n) => onWan(sites, n, { scsp: { key: "sync" }, dncp: { key: "agree" } }));
    sites.flow(2, "10.1.0.1", 5000);
    nodes[0].setLinks(wan(address(77)));
    expect(bothWays(sites, 2, 1, 100)).toEqual(["1", "2"]);
    sites.run(5000);
    for (const node of nodes) {
      expect([node.members, isAligned(node)]).toEqual([[2, 3, 77].map(address), true]);
      expect(
        node
          .show("agreement")
          .flatMap(({ rlocs }) => rlocs)
          .sort(),
      ).toEqual([2, 3, 77].map(address));
      expect(await findings(node)).toEqual([]);
    }
    sites.again(2);
    expect(bothWays(sites, 2, 1, 1000)).toEqual(["1", "2"]);
  });

  test("of the only member is followed by the group's client", () => {
    const sites = new Sites(push());
    const seed = onWan(sites, 1);
    const client = sites.router(2, { decent: { ...push(), key: undefined, member: false } });
    sites.flow(2, "10.1.0.1", 5000);
    seed.setLinks(wan(address(77)));
    expect(bothWays(sites, 2, 1, 1900)).toEqual(["1", "2"]);
    expect(bothWays(sites, 2, 1, 400_000)).toEqual(["1", "2"]);
    expect(client.show("members")).toContainEqual({ address: address(77), state: "map-server" });
  });

  test.for([{}, { pubsub: { key: "publish" } }])(
    "of a pull xTR keeps changes coming to it: %j",
    (settings) => {
      const sites = new Sites(PULL, [address(1)]);
      const [, two, three] = [1, 2, 3].map((n) => onWan(sites, n, settings));
      expect([...bothWays(sites, 2, 3, 5000), sites.ping(2, "10.9.0.1")]).toEqual(["3", "2", "native"]);
      two.setLinks(wan(address(77)));
      expect(bothWays(sites, 2, 3, 500)).toEqual(["3", "2"]);
      three.add("10.9.0.0/24");
      expect(sites.flow(2, "10.9.0.1", 1500)).toBe("3");
    },
  );

  test("keeps the xTR-ID through a start without any address and with other EIDs", () => {
    const sites = new Sites(push());
    const node = onWan(sites, 1);
    node.setLinks({ wan0: undefined });
    expect(sites.again(1, { eids: "10.7.0.0/24" }).node.identity.xtrId).toEqual(node.node.identity.xtrId);
  });
});

test("a member that starts before its uplink denies nothing, and joins when the uplink comes", async () => {
  const sites = new Sites(push());
  sites.router(1);
  const late = onWan(sites, 2, {}, {});
  expect(sites.flow(2, "10.1.0.1", 10_000)).toBe("nowhere");
  expect(await findings(late)).toContain(
    "problem wan0: this machine has no interface wan0; correct rloc, or bring the uplink up",
  );
  late.setLinks(wan(address(2)));
  sites.run(1200);
  expect(bothWays(sites, 2, 1, 100)).toEqual(["1", "2"]);
});

test("an EID follows its interface, which does not bring back one that was removed", async () => {
  const sites = new Sites(push());
  const eids = ["10.1.0.0/24", "10.7.0.0/24"].map((prefix, index) => ({ prefix, interface: `lan${index}` }));
  const node = onWan(sites, 1, { eids }, { ...wan(address(1)), lan0: { working: false }, lan1: {} });
  const after = (links) => {
    node.setLinks(links);
    sites.run(100);
    return Object.keys(node.table).filter((eid) => eid.startsWith("10."));
  };
  expect(after({})).toEqual(["10.7.0.0/24"]);
  node.reload({});
  expect(after({})).toEqual(["10.7.0.0/24"]);
  await node.ask({ command: "remove", eids: ["10.7.0.0/24"] });
  expect(after({ lan0: { working: true } })).toEqual(["10.1.0.0/24"]);
  expect(after({ lan0: undefined })).toEqual([]);
});

describe("DNS names", () => {
  test("find a seed again after both members have moved", () => {
    const sites = new Sites(push(["seed.test"]));
    sites.publish("seed.test", address(1));
    const nodes = [1, 2].map((n) => onWan(sites, n));
    expect(bothWays(sites, 2, 1, 1000)).toEqual(["1", "2"]);
    for (const [index, node] of nodes.entries()) node.setLinks(wan(address(71 + index)));
    sites.publish("seed.test", address(71));
    expect(bothWays(sites, 2, 1, 61_000)).toEqual(["1", "2"]);
  });

  test("make a node a Map-Server when one of them gives its own address", () => {
    const sites = new Sites();
    for (const n of [1, 2]) sites.publish(`ms${n}.test`, address(n));
    const named = { "map-servers": ["ms1.test", "ms2.test"] };
    const companions = { dncp: { key: "agree", peers: named["map-servers"] } };
    const nodes = [1, 2, 3].map((n) => sites.router(n, { ...named, ...companions }));
    expect(bothWays(sites, 3, 1, 2000)).toEqual(["1", "3"]);
    expect(nodes.map((node) => [node.show("status")[0].mode, node.show("agreement").length])).toEqual([
      ["map-server", 3],
      ["map-server", 3],
      ["xtr", 3],
    ]);
  });

  test("give SCSP its peers", () => {
    const sites = new Sites();
    sites.publish("ms.test", address(1), address(2));
    const nodes = [1, 2].map((n) => sites.router(n, { scsp: { key: "sync", peers: "ms.test" } }));
    expect(bothWays(sites, 2, 1, 5000)).toEqual(["1", "2"]);
    expect(nodes.map(isAligned)).toEqual([true, true]);
  });

  test("are asked of dns-servers, named by doctor while they fail, and tried at once when the machine changes", async () => {
    const sites = new Sites();
    const [answer, servers] = [sites.dns, new Set()];
    sites.publish("ms.test", address(1));
    sites.dns = (_query, { server }) => void servers.add(server);
    sites.router(1);
    const node = onWan(sites, 2, { "map-servers": "ms.test", "dns-servers": "192.0.2.53" });
    sites.run(120_000);
    sites.until(() => !node.system.decent.names.list()[0].busy, 30_000);
    expect([[...servers], await findings(node)]).toEqual([
      ["192.0.2.53"],
      expect.arrayContaining([expect.stringMatching(/^problem ms.test/)]),
    ]);
    sites.dns = answer;
    node.setLinks({ other: {} });
    sites.run(100);
    expect(node.system.decent.directory.mapServersFor().map((target) => formatIp(target.address))).toEqual([
      address(1),
    ]);
  });
});
