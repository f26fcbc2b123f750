// A router's own addresses come, go and change while traffic flows.
import { writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { Edge, EVERYTHING, FAMILIES } from "../support/edge.ts";
import { SITES } from "../support/overlay.ts";
import { COMMAND } from "../support/processes.ts";
import { need } from "../support/tools.ts";

function twoSites(context) {
  const lab = new Edge(context);
  return { lab, a: lab.edgeSite(1), b: lab.edgeSite(2) };
}

const rlocsOf = async ({ node }) => (await node.show("status"))[0].rlocs;

test.for([
  ["the seed", 0, "ipv4"],
  ["the other router", 1, "ipv4"],
  ["the seed", 0, "ipv6"],
])("%s (%i) gets a new %s address, and stays the same member", async ([, index, family], context) => {
  const { lab, a, b } = twoSites(context);
  const more = {
    rloc: { interface: "wan0", family },
    scsp: { key: "sync-secret" },
    dncp: { key: "agreement-secret" },
  };
  await lab.startGroup([a, b], () => more, a.router.wan0[family]);
  const [{ router: moved }, { router: other }] = index === 0 ? [a, b] : [b, a];
  const [{ xtrId }] = await moved.node.show("status");
  await lab.through(a.host, b.host.ipv4, () => moved.wan0.renumber(77));
  const address = moved.wan0[family];
  expect((await other.node.show("members")).filter(({ state }) => state === "member")).toMatchObject([
    { address, xtrId: expect.stringContaining(xtrId) },
  ]);
  await expect
    .poll(async () => (await other.node.show("agreement")).map(({ rlocs }) => rlocs))
    .toContainEqual([address]);
  await expect.poll(() => other.node.show("sync")).toMatchObject([{ peer: address, alignment: "aligned" }]);
  await expect
    .poll(async () => (await moved.cli("doctor", "-c", moved.node.file)).stdout)
    .toMatch(/^No problem/i);
});

test("an xTR gets a new address, and its Map-Server and ITR follow", async (context) => {
  const { lab, a, b } = twoSites(context);
  await a.router.start(a.settings);
  await b.router.start({ ...b.settings, "map-servers": a.router.wan0.ipv4 });
  await lab.through(a.host, b.host.ipv4, () => b.router.wan0.renumber(77));
});

test("an uplink is deleted and made again", async (context) => {
  const { lab, a, b } = twoSites(context);
  await lab.startGroup([a, b], () => ({ tunnel: { routes: EVERYTHING } }));
  await lab.through(a.host, b.host.ipv4, () => {
    a.router.ip("link delete wan0");
    a.router.wan0.make();
  });
});

test("carrier comes after the start", async (context) => {
  const { lab, a, b } = twoSites(context);
  await lab.startGroup([a]);
  lab.carrier(b.router, "wan0", false);
  await b.router.start({ ...b.settings, decent: a.settings.decent });
  await expect.poll(b.router.doctor).toMatch(/rloc wan0: wan0 is down or has no carrier/);
  await expect
    .poll(async () => (await b.router.node.show("registrations")).map(({ state }) => state))
    .toContain("unanswered");
  await lab.through(b.host, a.host.ipv4, () => lab.carrier(b.router, "wan0", true), { flowsBefore: false });
});

test("the uplink itself comes after the start", async (context) => {
  const { lab, a, b } = twoSites(context);
  await lab.startGroup([a]);
  b.router.ip("link delete wan0");
  await b.router.start({ ...b.settings, decent: a.settings.decent, dncp: { key: "agreement-secret" } });
  await lab.through(b.host, a.host.ipv4, b.router.wan0.make, { flowsBefore: false });
});

test("a reload changes the RLOC, and refuses one that the machine does not have", async (context) => {
  const { lab, a, b } = twoSites(context);
  await lab.startGroup([a, b], ({ router }) => ({ rloc: router.wan0.ipv4 }));
  const reload = (rloc) => b.router.cli("reload", "-c", lab.write("xtr2.yaml", { ...b.settings, rloc }));
  expect(await reload("198.18.2.9")).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(/198.18.2.9 is not an address of this machine/),
  });
  b.router.ip("address add 198.18.2.9/24 dev wan0");
  await lab.through(a.host, b.host.ipv4, async () => expect((await reload("198.18.2.9")).status).toBe(0));
  expect(await a.router.lig(b.host.ipv4, a.router.wan0.ipv4)).toBe("198.18.2.9");
  await expect.poll(() => b.router.must("ss", "-uln")).not.toContain("198.18.2.2:4342");
});

test.for([
  ["on lo", "address add 192.0.2.1/32 dev lo"],
  ["on a bridge with no port", "link add rloc0 up type bridge", "address add 192.0.2.1/32 dev rloc0"],
  ["under a label", "address add 192.0.2.1/32 dev wan0 label wan0:1"],
  ["with a peer", "address add 192.0.2.1 peer 192.0.2.254 dev wan0"],
  ["in a local route", "route add local 192.0.2.0/28 dev lo"],
])("an RLOC %s works while the tunnel has the default route", async ([, ...commands], context) => {
  const { lab, a, b } = twoSites(context);
  for (const command of commands) a.router.ip(command);
  lab.provider.ip(`route add 192.0.2.1 via ${a.router.wan0.ipv4}`);
  await lab.startGroup(
    [a, b],
    (site) => ({ tunnel: { routes: EVERYTHING }, ...(site === a && { rloc: "192.0.2.1" }) }),
    "192.0.2.1",
  );
  expect([await lab.ping(a.host, b.host.ipv4), await lab.ping(b.host, a.host.ipv6)]).toEqual([5, 5]);
});

test.for(["auto", "dgram"])(
  "with the transport %s, an interface gives its stable addresses as they change",
  async (transport, context) => {
    const lab = new Edge(context);
    const router = lab.edgeRouter("xtr", "wan0");
    router.set("net.ipv6.conf.wan0.use_tempaddr", 2);
    router.ip("address add 2001:db8:1::5/64 dev wan0 mngtmpaddr");
    router.ip("address add fd77::1/64 dev wan0");
    router.ip("address delete 2001:db8:1::2/64 dev wan0");
    // The provider has this address, so it never stops being tentative.
    router.set("net.ipv6.conf.wan0.accept_dad", 1);
    router.ip("address add 2001:db8:1::1/64 dev wan0");
    expect(router.ip("-6 address show dev wan0")).toMatch(/temporary/);
    const node = await router.start(
      { rloc: "wan0", sites: SITES, eids: "10.1.0.0/24" },
      `LISP_DECENT_TRANSPORT=${transport}`,
    );
    expect(await rlocsOf(router)).toEqual(["198.18.1.2", "2001:db8:1::5"]);
    router.set("net.ipv6.conf.wan0.accept_dad", 0);
    router.wan0.renumber(8);
    await expect.poll(() => rlocsOf(router)).toEqual(FAMILIES.map((family) => router.wan0[family]));
    expect(await lab.internet.lig("10.1.0.1", "198.18.1.8")).toBe("198.18.1.8 2001:db8:1::8");
    expect(await node.end()).toBe(0);
  },
);

test("check and doctor name a mistyped RLOC and interface, while the other RLOC serves", async (context) => {
  const lab = new Edge(context);
  const router = lab.edgeRouter("xtr", "wan0");
  const { file } = await router.start({
    rloc: ["wan0", "wam1", "198.18.9.9"],
    sites: SITES,
    eids: [{ prefix: "10.1.0.0/24", interface: "lam" }, "10.2.0.0/24"],
  });
  const [{ status, stderr }, findings] = [await router.cli("check", "-c", file), await router.doctor()];
  expect(status).toBe(0);
  for (const text of [
    "no interface wam1",
    "198.18.9.9 is not an address of this machine",
    "no interface lam",
  ])
    expect([stderr, findings]).toEqual([expect.stringContaining(text), expect.stringContaining(text)]);
  expect([await router.lig("10.1.0.1", "198.18.1.2"), await router.lig("10.2.0.1", "198.18.1.2")]).toEqual([
    "",
    "198.18.1.2 2001:db8:1::2",
  ]);
});

test("an xTR whose tunnel has the default route follows its Map-Server's name, and so does lig", async (context) => {
  const { lab, a, b } = twoSites(context);
  const hosts = lab.write("hosts", `${a.router.wan0.ipv4} ms.lab.test\n`);
  const options = [
    "-d",
    "--conf-file=/dev/null",
    "--no-resolv",
    "--no-hosts",
    "--local=/test/",
    "--local-ttl=1",
    `--addn-hosts=${hosts}`,
  ];
  const dns = lab.internet.background(need(context, "dnsmasq"), ...options);
  await dns.waitFor(/started/);
  await a.router.start(a.settings);
  await b.router.start({
    ...b.settings,
    tunnel: { routes: EVERYTHING },
    "map-servers": "ms.lab.test",
    "dns-servers": lab.internet.ipv4,
  });
  await lab.through(b.host, a.host.ipv4, () => {
    a.router.wan0.renumber(77);
    writeFileSync(hosts, `${a.router.wan0.ipv4} ms.lab.test\n`);
    dns.signal("SIGHUP");
  });
  // The namespace's own mounts give lig this lab's name server.
  const resolver = lab.write("resolv.conf", `nameserver ${lab.internet.ipv4}\n`);
  const lig = (name) =>
    lab.provider.execute(
      "sh",
      "-c",
      'mount --bind "$0" /etc/resolv.conf && exec "$@"',
      resolver,
      ...COMMAND,
      "lig",
      b.host.ipv4,
      "--resolver",
      name,
    );
  expect(await lig("ms.lab.test:4342")).toMatchObject({
    status: 0,
    stdout: expect.stringContaining(b.router.wan0.ipv4),
  });
  expect(await lig("none.lab.test")).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("cannot find the address of none.lab.test"),
  });
});
