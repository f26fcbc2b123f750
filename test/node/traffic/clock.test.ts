// Nothing that must rise or expire depends on the clock being right.
import { expect, test } from "vitest";
import { identityOf, record } from "../../support/peer.ts";
import { START_GRACE } from "../../support/sim.ts";
import { address, PULL, push, Sites } from "../../support/sites.ts";

const YEAR = 365 * 86_400_000;
const setClock = (node, time) =>
  Object.assign(node.machine, { clockError: time - node.sim.time.now - node.sim.time.wallOffset });

test.each([0, 300 * YEAR])(
  "a subscriber that starts with its clock at %i is not taken for a replay",
  (time) => {
    const sites = new Sites(PULL, [address(1)]);
    const [server] = [1, 2, 3].map((n) => sites.router(n, { pubsub: { key: "pubsub" } }));
    sites.run(START_GRACE);
    for (const wall of [time, 56 * YEAR, 0]) {
      expect(sites.ping(2, "10.3.0.1")).toBe("3");
      setClock(sites.routers.get(2), wall);
      sites.again(2);
      sites.run(100);
    }
    expect([sites.ping(2, "10.3.0.1"), server.drops]).toEqual(["3", {}]);
  },
);

test("a router that starts in 1970 from an old state directory registers once its clock is set", () => {
  const sites = new Sites();
  const server = sites.router(1);
  const backup = structuredClone(sites.router(2, { "map-servers": address(1) }).files);
  sites.time.wallOffset += YEAR;
  const later = sites.again(2);
  sites.run(100);
  later.kill();
  setClock(later, 0);
  const restored = sites.start({ ...later.settings, eids: ["10.9.0.0/24"] }, backup, later.machine);
  sites.run(10_000);
  expect(server.table).not.toHaveProperty(["10.9.0.0/24"]);
  setClock(restored, sites.time.wallOffset + 86_400_000);
  sites.run(10_000);
  expect(server.table["10.9.0.0/24"]).toBe(address(2));
});

test("a server that starts in 1970 does not prefer a dead router's registration from its SCSP neighbour", () => {
  const sites = new Sites(push());
  const [first, second] = [1, 2].map((n) => sites.router(n, { scsp: { key: "sync" } }));
  sites.run(2000);
  sites.peer(address(9)).register(first, record("10.9.0.9", address(9)), { identity: identityOf(9) });
  sites.run(1000);
  first.add("10.9.0.9");
  sites.run(1000);
  setClock(second, 0);
  const again = sites.again(2);
  sites.run(5000);
  expect(again.table["10.9.0.9/32"]).toBe(address(1));
});
