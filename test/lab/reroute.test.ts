import { join } from "node:path";
import { expect, test } from "vitest";
import { Overlay, SITES, SPACE } from "../support/overlay.ts";
import { ROOT } from "../support/tools.ts";

/** `reroute` changes the node's file, and resolves with what the node says to that. */
async function start(lab, { router, eids }, more = {}) {
  const settings = { rloc: router.ipv4, sites: SITES, eids, tunnel: { routes: SPACE }, ...more };
  const file = lab.write("rerouting.yaml", settings);
  const node = router.background(process.execPath, join(ROOT, "test/support/rerouting-node.js"), file);
  await node.waitFor(/ready\n/);
  return async (routes, changes = {}) => {
    lab.write("rerouting.yaml", { ...settings, tunnel: { routes }, ...changes });
    node.output = "";
    node.signal("SIGUSR2");
    await node.waitFor(/\n/);
    return node.output.trim();
  };
}

function stateOf(router) {
  const [{ ifindex, addr_info: addresses }] = JSON.parse(router.ip("-j address show dev lisp0"));
  const routes = ["-4", "-6"].flatMap((family) => JSON.parse(router.ip(`-j ${family} route show dev lisp0`)));
  return {
    ifindex,
    addresses: addresses.filter(({ scope }) => scope === "global").map(({ local }) => local),
    routes: routes.map(({ dst }) => dst),
  };
}

test("routes and addresses change while the device stays", async (context) => {
  const lab = new Overlay(context);
  const site = lab.site(1);
  site.router.ip("address add 10.7.0.1/24 dev lan");
  const reroute = await start(lab, site);
  const { ifindex, addresses } = stateOf(site.router);
  expect(addresses).toEqual(["10.1.0.1", "fd00:1::1"]);

  const routes = ["10.0.0.0/8", "172.16.0.0/12", "fd01::/16"];
  expect(await reroute(routes, { eids: ["10.7.0.0/24"] })).toBe("rerouted");
  expect(stateOf(site.router)).toEqual({ ifindex, routes, addresses: ["10.7.0.1"] });
  expect(site.router.ip("route get 172.16.0.1")).toContain("src 10.7.0.1");

  // The routes outlast the last address, and one that someone has removed already is no error.
  site.router.ip("route delete fd01::/16");
  expect(await reroute(routes.slice(0, 2), { eids: [] })).toBe("rerouted");
  expect(stateOf(site.router)).toEqual({ ifindex, routes: routes.slice(0, 2), addresses: [] });
  expect(site.router.ip("route get 172.16.0.1")).not.toContain("src 127.");

  for (const halves of [["0.0.0.0/0"], ["0.0.0.0/1", "128.0.0.0/1"]]) {
    expect(await reroute(halves)).toBe("rerouted");
    expect(stateOf(site.router)).toEqual({ ifindex, routes: ["0.0.0.0/1", "128.0.0.0/1"], addresses });
  }
});

test("a change that fails is undone, and works once its cause is gone", async (context) => {
  const lab = new Overlay(context);
  const site = lab.site(1);
  const reroute = await start(lab, site, { eids: [] });
  const before = stateOf(site.router);
  site.router.ip("route add 192.168.0.0/16 dev eth0");
  const change = () => reroute(["172.16.0.0/12", "192.168.0.0/16"], { eids: site.eids });
  expect(await change()).toMatch(/^cannot add the route 192.168.0.0\/16: it exists already/);
  expect(stateOf(site.router)).toEqual(before);
  site.router.ip("route delete 192.168.0.0/16 dev eth0");
  expect(await change()).toBe("rerouted");
  expect(stateOf(site.router).routes).toEqual(["172.16.0.0/12", "192.168.0.0/16"]);
});

test("traffic to a distant locator goes on when the tunnel takes the default route, and gives it back", async (context) => {
  const lab = new Overlay(context);
  const a = lab.site(1);
  const gateway = lab.forwarding(lab.router("gateway", 9));
  const router = lab.forwarding(lab.hostBehind(gateway, "xtr2", ["203.0.113.", "2001:db8:e::"]));
  const host = lab.hostBehind(router, "h2", ["10.2.0.", "fd00:2::"]);
  a.router.ip(`route add default via ${gateway.ipv4}`);
  await router.start({ rloc: router.ipv4, sites: SITES, eids: ["10.2.0.0/24"], tunnel: { routes: SPACE } });
  const reroute = await start(lab, a, { "map-servers": [router.ipv4] });
  await expect.poll(() => router.lig(a.host.ipv4, router.ipv4)).toBe(a.router.ipv4);
  for (const routes of [SPACE, ["0.0.0.0/0"], SPACE]) {
    expect(await reroute(routes)).toBe("rerouted");
    expect(await lab.ping(a.host, host.ipv4)).toBe(5);
  }
});
