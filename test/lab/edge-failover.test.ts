// Two uplinks, two routers at one site, and narrow paths.
import { expect, test } from "vitest";
import { Edge, FAMILIES } from "../support/edge.ts";
import { expectTransfer } from "../support/overlay.ts";

async function twoUplinks(context, family = "ipv4") {
  const lab = new Edge(context);
  const [a, b] = [lab.edgeSite(1, ["wan0", "wan1"]), lab.edgeSite(2)];
  a.router.set("net.ipv4.conf.all.rp_filter", 1);
  const rlocOf = ({ settings }) => ({ rloc: settings.rloc.map((rloc) => ({ ...rloc, family })) });
  await lab.startGroup([a, b], rlocOf, a.router.wan0[family]);
  return { lab, a, b };
}

test.for(FAMILIES)(
  "one of two %s uplinks loses carrier, and is used again when it is back",
  async (family, context) => {
    const { lab, a, b } = await twoUplinks(context, family);
    await lab.through(a.host, b.host.ipv4, () => lab.carrier(a.router, "wan0", false));
    expect(await a.router.doctor()).toMatch(/rloc wan0: wan0 is down or has no carrier/);
    await lab.through(a.host, b.host.ipv4, () => lab.carrier(a.router, "wan0", true));
    await expect
      .poll(() => b.router.lig(a.host.ipv4, b.router.wan0[family]))
      .toContain(a.router.wan0[family]);
    await lab.through(a.host, b.host.ipv4, () => lab.carrier(a.router, "wan1", false));
  },
);

test.for([
  ["everything", ["iifname", "oifname"], "", /does not answer RLOC-probes/],
  ["port 4341", ["iifname", "oifname"], "udp dport 4341", /answers on UDP port 4342 and not on 4341/],
  [
    "port 4341, on the way back only",
    ["oifname"],
    "udp dport 4341",
    /answers on UDP port 4342 and not on 4341/,
  ],
])("one of two paths silently drops %s", async ([, directions, match, finding], context) => {
  const { lab, a, b } = await twoUplinks(context);
  await lab.through(a.host, b.host.ipv4, () => {
    for (const direction of directions)
      lab.filter(lab.provider, "forward", `${direction} ${a.router.wan0.far} ${match} drop`);
  });
  expect(await b.router.doctor()).toMatch(finding);
});

/** Site 2 has a second router, which is less preferred. `takeOver` does for the host what VRRP would. */
async function twoRouters(context) {
  const lab = new Edge(context);
  const [a, b] = [lab.edgeSite(1), lab.edgeSite(2)];
  b.settings.eids = [{ prefix: "10.2.0.0/24", interface: "lan", merge: true }];
  const router = lab.connect(lab.edgeRouter("spare", "wan0"), "lan", "l-h2", "10.2.0.3/24");
  const spare = {
    router,
    settings: { ...b.settings, rloc: { interface: "wan0", family: "ipv4", priority: 2 } },
  };
  await lab.startGroup([a, b, spare]);
  return { lab, a, b, spare, takeOver: () => b.host.ip("route replace default via 10.2.0.3") };
}

test("one of a site's two routers loses its LAN", async (context) => {
  const { lab, a, b, spare, takeOver } = await twoRouters(context);
  const locators = () => a.router.lig(b.host.ipv4, a.router.wan0.ipv4);
  await lab.through(a.host, b.host.ipv4, () => {
    lab.carrier(b.router, "lan", false);
    takeOver();
  });
  expect(await locators()).toBe(spare.router.wan0.ipv4);
  expect(await b.router.doctor()).toMatch(/10.2.0.0\/24: it is not registered, because lan is down/);
  lab.carrier(b.router, "lan", true);
  await expect.poll(locators).toContain(b.router.wan0.ipv4);
});

test("one of a site's two routers is killed", async (context) => {
  const { lab, a, b, takeOver } = await twoRouters(context);
  await lab.through(a.host, b.host.ipv4, async () => {
    await b.router.node.end("SIGKILL");
    takeOver();
  });
});

test.for(FAMILIES)(
  "TCP completes over an %s path of 1,300 bytes that drops ICMP",
  async (family, context) => {
    const lab = new Edge(context);
    const [a, b] = [lab.edgeSite(1), lab.edgeSite(2)];
    for (const { router } of [a, b])
      lab.provider.ip(`route add ${router.wan0[family]} dev ${router.wan0.far} mtu lock 1300`);
    lab.filter(lab.provider, "output", "icmp type destination-unreachable drop");
    lab.filter(lab.provider, "output", "icmpv6 type packet-too-big drop");
    await lab.startGroup([a, b], () => ({ rloc: { interface: "wan0", family } }), a.router.wan0[family]);
    for (const inner of FAMILIES) await expectTransfer(a.host, b.host, inner, 5);
    await expectTransfer(b.host, a.host, "ipv4", 5);
    expect(await a.router.doctor()).toMatch(/packets over 1300 bytes are lost without an ICMP error/);
  },
);

test("the second uplink's packets leave by it even for a router in the first one's subnet", async (context) => {
  const { a } = await twoUplinks(context);
  expect(a.router.ip(`route get 198.18.1.9 from ${a.router.wan1.ipv4} ipproto udp dport 4341`)).toContain(
    "dev wan1",
  );
});
