// The tables through which the node talks to a routing daemon.
import { expect, test } from "vitest";
import { Edge } from "../support/edge.ts";
import { SPACE } from "../support/overlay.ts";

const routesIn = (router, table) =>
  ["-4", "-6"].flatMap((family) =>
    JSON.parse(router.ip(`-j ${family} route show table all`)).flatMap((route) =>
      route.table === table ? [route.dst] : [],
    ),
  );

async function start(context) {
  const lab = new Edge(context);
  const [a, b] = [lab.edgeSite(1), lab.edgeSite(2)];
  await lab.startGroup([a, b], () => ({
    "import-table": 101,
    tunnel: { routes: SPACE, "export-table": 100 },
  }));
  return { lab, a, b, exported: () => routesIn(a.router, "100") };
}

const SITE_2 = ["10.2.0.0/24", "fd00:2::/64"];

test("one router's imported routes are the other's exported ones, and never come back in", async (context) => {
  const { a, b, exported } = await start(context);
  await expect.poll(exported).toEqual(SITE_2);
  for (const route of [
    "10.20.0.0/16 via 10.2.0.2",
    "blackhole fd00:20::/48",
    "192.168.0.0/16 via 10.2.0.2",
    "10.1.0.0/24 dev lisp0",
  ])
    b.router.ip(`route add ${route} table 101`);
  await expect.poll(exported).toEqual(["10.2.0.0/24", "10.20.0.0/16", "fd00:2::/64", "fd00:20::/48"]);
  expect(a.router.ip("route show table 100")).toContain("10.20.0.0/16 dev lisp0 proto 144");
  expect((await b.router.node.show("eids")).filter(({ kind }) => kind === "imported")).toHaveLength(2);
  b.router.ip("route delete fd00:20::/48 table 101");
  // The kernel removes the other route with its interface, and does not say so.
  b.router.ip("link set lan down");
  await expect.poll(exported).toEqual(SITE_2);
});

test("exported routes are put back, go while the node is cut off, and end with the process", async (context) => {
  const { lab, a, exported } = await start(context);
  for (const command of [
    "route flush table 100",
    "link delete lisp0",
    "link set lisp0 down",
    "address flush dev lisp0",
  ]) {
    await expect.poll(exported).toEqual(SITE_2);
    a.router.ip(command);
  }
  await expect.poll(exported).toEqual(SITE_2);
  lab.carrier(a.router, "wan0", false);
  await expect.poll(exported).toEqual([]);
  lab.carrier(a.router, "wan0", true);
  await expect.poll(exported).toEqual(SITE_2);
  lab.filter(lab.provider, "forward", "drop");
  await expect.poll(exported).toEqual([]);
  lab.provider.must("nft", "flush ruleset");
  await expect.poll(exported).toEqual(SITE_2);
  await a.router.node.end("SIGKILL");
  expect(exported()).toEqual([]);
});
