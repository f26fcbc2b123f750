// What the node keeps in the kernel, and the traffic that is not for the overlay.
import { expect, test } from "vitest";
import { Edge, EVERYTHING, FAMILIES } from "../support/edge.ts";
import { expectTransfer, SPACE } from "../support/overlay.ts";

async function twoSites(context, tunnel = { routes: SPACE }, prepare = (_lab, _router) => undefined) {
  const lab = new Edge(context);
  const [a, b] = [lab.edgeSite(1), lab.edgeSite(2)];
  prepare(lab, a.router);
  await lab.startGroup([a, b], () => ({ tunnel }));
  return { lab, a, b };
}

/** The node's rules, routes and addresses, apart from those that it adds when a packet needs them. */
const stateOf = (router) =>
  ["-4", "-6"].map((family) => [
    router.ip(`${family} rule show`).replace(/^(434\d:.*|.*from [\d.]+ lookup.*)\n/gm, ""),
    router
      .ip(`${family} route show table all`)
      .split("\n")
      .filter((line) => /proto (143|static)/.test(line) && !(/table (\d+)/.exec(line)?.[1] >= 2 ** 30))
      .sort(),
    router.ip(`${family} -brief address show`).match(/^lisp0 .*/m)?.[0],
  ]);

test.for([
  "route delete 0.0.0.0/1",
  "link delete lisp0",
  "link set lisp0 down",
  "address flush dev lisp0",
  "rule flush protocol 143",
  "route flush table all proto 143",
])("ip %s is undone", async (command, context) => {
  const { lab, a, b } = await twoSites(context, { routes: EVERYTHING });
  const before = stateOf(a.router);
  await lab.through(a.host, b.host.ipv4, () => a.router.ip(command));
  await expect.poll(() => stateOf(a.router)).toEqual(before);
  expect([await lab.ping(a.router, b.host.ipv4), await lab.ping(a.router, b.host.ipv6)]).toEqual([5, 5]);
});

test("doctor names a route that cannot be put back", async (context) => {
  const { lab, a, b } = await twoSites(context);
  a.router.ip("route replace 10.0.0.0/8 dev wan0");
  await expect
    .poll(a.router.doctor)
    .toMatch(/routing this node: lisp0: cannot add the route 10.0.0.0\/8: it exists already/);
  a.router.ip("route replace 10.0.0.0/8 dev lisp0");
  await expect.poll(() => lab.ping(a.host, b.host.ipv4)).toBe(5);
  await expect.poll(a.router.doctor).not.toMatch(/routing/);
});

test("a router with a large table from a routing daemon works as any other", async (context) => {
  const { lab, a, b } = await twoSites(context, { routes: EVERYTHING }, (each, router) => {
    const routes = Array.from(
      { length: 5000 },
      (_, n) => `route add 100.${n >> 8}.${n & 255}.0/24 via 198.18.1.1 proto bgp`,
    );
    router.ip("route delete default");
    router.ip("route add default via 198.18.1.1 proto bgp metric 20");
    router.ip(`-batch ${each.write("routes", routes.join("\n"))}`);
  });
  expect(await lab.ping(a.host, b.host.ipv4)).toBe(5);
  await lab.through(a.host, b.host.ipv4, () => a.router.wan0.renumber(77));
  expect(a.router.ip("route show table all proto 143").split("\n").length).toBeLessThan(50);
});

/** The provider has no route to the sites, so only what is masqueraded gets an answer. */
const masquerade = (lab, router) => lab.filter(router, "nat", "oifname wan0 masquerade");

/** With the node's process stopped, only the kernel can forward. */
async function expectKernelForwards(lab, router, from, to) {
  router.node.signal("SIGSTOP");
  for (const family of FAMILIES) expect(await lab.ping(from, to[family])).toBe(5);
  router.node.signal("SIGCONT");
}

test("a member's Internet traffic is masqueraded, and never passes the node", async (context) => {
  const { lab, a, b } = await twoSites(context, { routes: EVERYTHING }, masquerade);
  await expectKernelForwards(lab, a.router, a.host, lab.internet);
  await expectKernelForwards(lab, a.router, a.router, lab.internet);
  expect(await lab.ping(a.host, b.host.ipv4)).toBe(5);
  await lab.through(a.host, lab.internet.ipv4, () => a.router.ip("link delete lisp0"));
});

test("a plain xTR masquerades from the first packet, for its EIDs and for another LAN", async (context) => {
  const lab = new Edge(context);
  const [a, b] = [lab.edgeSite(1), lab.edgeSite(2)];
  const guest = lab.hostBehind(a.router, "guest", ["192.168.5.", "fd55::"], "guest");
  masquerade(lab, a.router);
  await b.router.start(b.settings);
  await a.router.start({ ...a.settings, tunnel: { routes: EVERYTHING }, "map-servers": b.router.wan0.ipv4 });
  for (const host of [a.host, guest]) {
    await expectTransfer(host, lab.internet, "ipv4", 5);
    expect(await lab.ping(host, lab.internet.ipv6)).toBe(5);
    await expectKernelForwards(lab, a.router, host, lab.internet);
  }
  expect(await lab.ping(a.host, b.host.ipv4)).toBe(5);
});

test("an unregistered address in the sites is masqueraded until it is registered", async (context) => {
  const { lab, a, b } = await twoSites(context, { routes: SPACE }, masquerade);
  const ttlOf = async () =>
    /ttl=(\d+)/.exec((await a.host.execute("ping", "-nc1", "-W2", "10.64.0.1")).stdout)?.[1];
  lab.provider.ip("address add 10.64.0.1/32 dev lo");
  b.host.ip("address add 10.64.0.1/32 dev lo");
  b.router.ip(`route add 10.64.0.1 via ${b.host.ipv4}`);
  expect(await lab.ping(a.host, "10.64.0.1")).toBe(5);
  expect(await ttlOf()).toBe("63");
  await b.router.cli("eid", "add", "10.64.0.0/24", "-c", b.router.node.file);
  await expect.poll(async () => Number(await ttlOf())).toBeLessThan(63);
});

test("the node's own packets stay out of a tunnel that covers the RLOCs", async (context) => {
  const lab = new Edge(context);
  const [a, b] = [lab.edgeSite(1), lab.edgeSite(2)];
  lab.filter(a.router, "output", "oifname lisp0 meta nfproto ipv4 counter");
  await lab.startGroup([a, b], ({ settings, router }) => ({
    sites: [{ ...settings.sites[0], prefixes: [...SPACE, "198.18.0.0/16"] }],
    eids: [...settings.eids, `${router.wan0.ipv4}/32`],
    tunnel: { routes: [...SPACE, "198.18.0.0/16"] },
    dncp: { key: "agreement-secret" },
  }));
  await expect.poll(async () => (await a.router.node.show("agreement")).length).toBe(2);
  expect(a.router.must("nft", "list", "ruleset")).toContain("counter packets 0 ");
  expect([await lab.ping(a.host, b.host.ipv4), await lab.ping(a.host, b.router.wan0.ipv4)]).toEqual([5, 5]);
});

test.for([[SPACE], [EVERYTHING]])(
  "strict with the routes %j lets nothing for the sites leave unencapsulated",
  async ([routes], context) => {
    const { lab, a, b } = await twoSites(context, { routes, strict: true });
    const guest = lab.hostBehind(a.router, "guest", ["192.168.5.", "fd55::"], "guest");
    for (const match of ["ip daddr 10.0.0.0/8", "ip6 daddr fd00::/16"])
      lab.filter(a.router, "postrouting", `oifname wan0 ${match} counter`);
    const leaked = () =>
      [...a.router.must("nft", "list", "ruleset").matchAll(/packets (\d+)/g)].map(([, count]) =>
        Number(count),
      );
    const refuses = async (host, ...addresses) => {
      for (const address of addresses)
        await expect
          .poll(async () => (await host.execute("ping", "-nc1", "-W1", address)).stdout)
          .toMatch(/unreachable/i);
    };
    expect([await lab.ping(a.host, b.host.ipv4), await lab.ping(a.host, b.host.ipv6)]).toEqual([5, 5]);
    await refuses(a.host, "10.9.0.1", "fd00:9::1");
    await refuses(guest, b.host.ipv4, b.host.ipv4);
    await lab.through(a.host, b.host.ipv4, () => a.router.ip("link delete lisp0"));
    for (const signal of ["SIGKILL", "SIGTERM"]) {
      await a.router.node.end(signal);
      await refuses(a.host, b.host.ipv4, b.host.ipv6);
      await a.router.start(a.settings);
      await expect.poll(() => lab.ping(a.host, b.host.ipv4)).toBe(5);
    }
    expect(leaked()).toEqual([0, 0]);

    // Without strict, the next start removes the unreachable routes.
    await a.router.node.end();
    await (await a.router.start({ ...a.settings, tunnel: { routes } })).end();
    await lab.ping(a.host, b.host.ipv4, 1);
    expect([leaked(), a.router.ip("route show table all proto 143")]).toEqual([[1, 0], ""]);
  },
);

test("the operator's own rules keep their effect, also after a new RLOC", async (context) => {
  const { a } = await twoSites(context, { routes: SPACE }, (lab, router) => {
    router.ip(`route add default via ${lab.uplink(router, "wan1").gateway.ipv4} table 100`);
    for (const source of ["10.1.0.0/24", "10.1.9.0/24"]) router.ip(`rule add from ${source} lookup 100`);
  });
  a.router.wan0.renumber(77);
  await expect
    .poll(() => a.router.ip("rule show"))
    .toMatch(/198.18.1.77 .*\n.*suppress_ifgroup.*\n32765:\tfrom all lookup \d+ .*\n32766/);
  expect(a.router.ip(`route get 203.0.113.2 from ${a.host.ipv4} iif lan`)).toContain("dev wan1");
});

test("a default route with a dead next hop and a multicast route are copied rightly", async (context) => {
  const { a } = await twoSites(context, { routes: EVERYTHING }, (lab, router) => {
    const { gateway } = lab.uplink(router, "wan1");
    router.ip(`route add default nexthop via ${gateway.ipv4} nexthop via ${router.wan0.gateway.ipv4}`);
    router.ip("link set wan1 down");
    router.ip("route add multicast 239.0.0.0/8 dev wan0");
  });
  expect([a.router.ip(`route get 203.0.113.2 from ${a.host.ipv4} iif lan`), await a.router.doctor()]).toEqual(
    [expect.stringContaining("dev wan0"), expect.not.stringContaining("routing")],
  );
});

test("hosts that the firewall gives an EID as their source keep using the tunnel", async (context) => {
  const { lab, a, b } = await twoSites(context);
  const guest = lab.hostBehind(a.router, "guest", ["192.168.5.", "fd55::"], "guest");
  lab.filter(
    a.router,
    "nat",
    `oifname lisp0 ip daddr ${b.host.ipv4} ip saddr ${guest.ipv4} snat ip to 10.1.0.1`,
  );
  await Promise.all([
    lab.ping(a.router, b.host.ipv4, 1, "-I", a.router.wan0.ipv4),
    lab.ping(guest, "10.2.0.1", 1),
  ]);
  expect(await lab.ping(guest, b.host.ipv4)).toBe(5);
});

test("what a killed node with another state directory has left is removed", async (context) => {
  const { a } = await twoSites(context, { routes: EVERYTHING });
  const count = () => stateOf(a.router).map(([rules, routes]) => [rules.split("\n").length, routes.length]);
  const before = count();
  await a.router.node.end("SIGKILL");
  await a.router.start({ ...a.settings, "state-dir": "other" });
  expect(count()).toEqual(before);
});
