// What native forwarding does with the machine's routes and rules.
import { expect, test } from "vitest";
import { dropsAt, Overlay, SITES } from "../support/overlay.ts";

const FAMILIES = ["ipv4", "ipv6"];
/** A tunnel that names its table has no bypass, so every native packet takes the second device. */
const NO_BYPASS = { table: 254, "native-interface": "eth0" };

/** A site whose tunnel takes everything, a default gateway, and a non-LISP host behind that. */
async function start(context, tunnel = {}) {
  const lab = new Overlay(context);
  const { router, host, eids } = lab.site(1);
  const addGateway = (name, n, prefixes) => {
    const gateway = lab.forwarding(lab.router(name, n));
    for (const [index, family] of FAMILIES.entries())
      gateway.ip(`route add ${eids[index]} via ${router[family]}`);
    return Object.assign(gateway, { outside: lab.hostBehind(gateway, `o${n}`, prefixes) });
  };
  const gateway = addGateway("gateway", 9, ["203.0.113.", "2001:db8:e::"]);
  const addDefaults = () => FAMILIES.map((family) => router.ip(`route add default via ${gateway[family]}`));
  addDefaults();
  const before = policyOf(router);
  const settings = {
    rloc: router.ipv4,
    sites: SITES,
    eids,
    tunnel: { routes: ["0.0.0.0/0", "::/0"], ...tunnel },
  };
  const run = () => router.start(settings);
  const reaches = async (far = gateway.outside) => [
    await lab.ping(host, far.ipv4, 2),
    await lab.ping(host, far.ipv6, 2),
  ];
  return { lab, router, host, gateway, before, addGateway, addDefaults, run, reaches, node: await run() };
}

/** The rules, and the routes of numbered tables. */
function policyOf(router) {
  return ["-4", "-6"].flatMap((family) => [
    ...router.ip(`${family} rule show`).trim().split("\n"),
    ...(router.ip(`${family} route show table all`).match(/.* table \d.*/g) ?? []),
  ]);
}

const lastCause = async (node) => (await node.show("counters")).find(({ name }) => name === "no-mapping");

test.for([{}, NO_BYPASS])(
  "each packet goes to its own next hop, with a strict rp_filter too: %j",
  async (tunnel, context) => {
    const { lab, router, host, gateway, addGateway, reaches } = await start(context, tunnel);
    const second = addGateway("second", 10, ["198.18.0.", "2001:db8:d::"]);
    second.ip("address add fe80::10/64 dev eth0");
    for (const prefix of ["198.18.0.0/24", "2001:db8:d::/64"]) {
      // As narrow, so that the kernel prefers the tunnel and the node has to find the gateway.
      router.ip(`route add ${prefix} dev lisp0 metric 1`);
      router.ip(`route add ${prefix} via inet6 fe80::10 dev eth0 metric 2`);
    }
    router.ip(`route add ${gateway.ipv4} dev lisp0`);
    const all = [gateway.outside, second.outside, gateway];
    await expect
      .poll(async () => (await Promise.all(all.map((far) => reaches(far)))).flat())
      .toEqual(Array(6).fill(2));
    router.set("net.ipv4.conf.all.rp_filter", 1);
    // The answers arrive on the uplink from addresses that are routed into the tunnel.
    router.set("net.ipv4.conf.eth0.rp_filter", 2);
    expect(await lab.ping(host, gateway.outside.ipv4)).toBe(5);
  },
);

test("forwarding resumes after the rules are removed, and after the uplink has been down", async (context) => {
  const { router, addDefaults, reaches } = await start(context, NO_BYPASS);
  expect(await reaches()).toEqual([2, 2]);
  for (const family of ["-4", "-6"])
    for (const priority of [4341, 4342]) router.ip(`${family} rule delete priority ${priority}`);
  await expect.poll(reaches).toEqual([2, 2]);
  router.set("net.ipv6.conf.eth0.keep_addr_on_down", 1);
  for (const state of ["down", "up"]) router.ip(`link set eth0 ${state}`);
  addDefaults();
  await expect.poll(reaches).toEqual([2, 2]);
});

test("a packet that an earlier rule would lead back into the tunnel is dropped once", async (context) => {
  const { lab, router, host, gateway, node } = await start(context);
  router.ip("rule add priority 10 lookup main");
  expect(await lab.ping(host, gateway.outside.ipv4, 1)).toBe(0);
  expect(await dropsAt(node)).toMatchObject({ "no-mapping": 1 });
  expect(JSON.stringify(await lastCause(node))).toContain("would not route it from lisp0-out to eth0");
});

test("with forwarding off the router's own IPv4 leaves, and the drop of its IPv6 names the setting", async (context) => {
  const { lab, router, gateway, node } = await start(context, NO_BYPASS);
  for (const setting of ["ipv4.ip_forward", "ipv6.conf.all.forwarding"]) router.set(`net.${setting}`, 0);
  expect(await lab.ping(router, gateway.outside.ipv4)).toBe(5);
  expect(await lab.ping(router, gateway.outside.ipv6, 1)).toBe(0);
  expect(JSON.stringify(await node.show("counters"))).toContain("net.ipv6.conf.all.forwarding=1");
});

test.for([{}, NO_BYPASS, { ...NO_BYPASS, device: "a-very-long-tun" }])(
  "a node with the tunnel %j takes over the rules of a killed node, and leaves none when it stops",
  async (tunnel, context) => {
    const { router, before, run, reaches, node } = await start(context, tunnel);
    expect(await reaches()).toEqual([2, 2]);
    const running = policyOf(router);
    expect(running.length).toBeGreaterThan(before.length + 6);
    await node.end("SIGKILL");
    const second = await run();
    expect([await reaches(), policyOf(router)]).toEqual([[2, 2], running]);
    expect(await second.end()).toBe(0);
    expect([policyOf(router), router.ip("link show")]).toEqual([before, expect.not.stringContaining("-out")]);
  },
);
