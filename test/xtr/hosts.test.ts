// Discovered hosts over long times, and the EIDs of `eid add --persist`.
import { expect, test } from "vitest";
import { formatIp, parseIp } from "../../wire/ip.ts";
import { udpPacket } from "../support/sim-tunnels.ts";
import { findings, push, Sites } from "../support/sites.ts";

/** A LAN whose `present` hosts answer when they are asked. */
class SimNeighbours {
  present = new Set();
  proxied = new Set();
  canAnnounce = true;

  constructor(sim) {
    this.sim = sim;
  }

  list = () => [];
  watch = (changed) => Object.assign(this, { changed });
  tell = (address, state) => this.changed({ link: "lan7", ip: parseIp(address), state });
  proxy = (_link, ip, on) => this.proxied[on ? "add" : "delete"](formatIp(ip));

  probe(_link, ip) {
    const answers = this.present.has(formatIp(ip));
    this.sim.time.at(this.sim.time.now + (answers ? 1 : 3000), () =>
      this.tell(formatIp(ip), answers ? "reachable" : "failed"),
    );
  }
}

function setUp() {
  const sites = new Sites(push());
  const lans = [1, 2].map(() => new SimNeighbours(sites));
  const nodes = lans.map((neighbours, index) => {
    const links = { wan0: { addresses: [`192.0.2.${index + 1}`] }, lan7: {} };
    return sites.router(
      index + 1,
      { eids: [{ prefix: "10.7.0.0/24", interface: "lan7", discover: true }] },
      undefined,
      { links, neighbours },
    );
  });
  sites.run(1000);
  const whereAfter = (duration) => {
    sites.run(duration);
    return nodes[0].table["10.7.0.5/32"];
  };
  return { lans, nodes, whereAfter };
}

test("a silent host stays, one that has gone is withdrawn, and a stale entry alone registers nothing", () => {
  const { lans, whereAfter } = setUp();
  lans[0].tell("10.7.0.5", "stale");
  expect(whereAfter(5000)).toBeUndefined();
  lans[0].present.add("10.7.0.5");
  lans[0].tell("10.7.0.5", "stale");
  expect([whereAfter(3_600_000), [...lans[1].proxied]]).toEqual(["192.0.2.1", ["10.7.0.5"]]);
  lans[0].present.clear();
  expect([whereAfter(40_000), [...lans[1].proxied]]).toEqual([undefined, []]);
});

test("a host that moves is found by its first packet, by a packet for it, or when the other site loses it", () => {
  const { lans, nodes, whereAfter } = setUp();
  const moveTo = (index) => {
    for (const lan of lans) lan.present.clear();
    lans[index].present.add("10.7.0.5");
  };
  moveTo(1);
  nodes[1].tunnels.inject(udpPacket("10.7.0.5", "10.9.0.1"));
  expect(whereAfter(100)).toBe("192.0.2.2");
  moveTo(0);
  nodes[0].tunnels.inject(udpPacket("10.7.0.6", "10.7.0.5"));
  expect([whereAfter(100), lans.map(({ proxied }) => proxied.size)]).toEqual(["192.0.2.1", [0, 1]]);
  moveTo(1);
  expect(whereAfter(40_000)).toBe("192.0.2.2");
});

test("an EID that was added to persist survives restarts until it is removed or moves away", async () => {
  const sites = new Sites(push());
  const [, other] = [sites.router(1), sites.router(2)];
  const add = { command: "add", ttl: 7, proxyReply: true, merge: false };
  const afterRestart = (changes) => {
    sites.run(3000);
    return sites
      .again(1, changes)
      .show("eids")
      .flatMap(({ eid, persist, ttl }) => (persist ? [`${eid} ${ttl}`] : []));
  };
  await sites.routers.get(1).ask({ ...add, eids: ["10.9.0.1", "10.9.0.2", "10.9.0.3"], persist: true });
  await sites.routers.get(1).ask({ ...add, eids: ["10.9.0.4"] });
  expect(afterRestart()).toEqual(["10.9.0.1/32 7", "10.9.0.2/32 7", "10.9.0.3/32 7"]);
  sites.run(3000);
  await sites.routers.get(1).ask({ command: "remove", eids: ["10.9.0.1"] });
  await other.add("10.9.0.2");
  expect(afterRestart()).toEqual(["10.9.0.3/32 7"]);

  // While no site covers it, it is kept and reported.
  const { sites: wide } = other.settings;
  expect(afterRestart({ sites: [{ ...wide[0], prefixes: "10.1.0.0/16" }] })).toEqual([]);
  expect(await findings(sites.routers.get(1))).toContainEqual(
    expect.stringMatching(/10.9.0.3\/32: it was added with --persist/),
  );
  expect(afterRestart({ sites: wide })).toEqual(["10.9.0.3/32 7"]);
});
