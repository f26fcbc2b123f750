// The edge router guide from top to bottom, with its own commands, on routers that have booted systemd.
import { expect, test } from "vitest";
import { Edge } from "../support/edge.ts";
import { expectTransfer } from "../support/overlay.ts";
import { jsonLines } from "../support/processes.ts";
import { boot, CONFIG, commandsOf, quickInstallation } from "../support/systemd.ts";
import { need } from "../support/tools.ts";

const guide = (heading) => commandsOf("edge-router", heading);
const step = (heading) => guide(heading).join("");

/** The one address that the provider leases on each uplink. */
const LEASES = { a: "192.0.2.10", b: "198.18.1.10", b1: "198.18.2.10", c: "198.18.3.10" };
/** An address of the provider's that the tunnel's route covers, though it is at no site. */
const AT_NO_SITE = "10.99.0.1";

/** A provider with a DHCP server, and the guide's routers and hosts with their cables plugged in. */
async function cabled(context) {
  const lab = new Edge(context);
  for (const program of ["keepalived", "sysctl"]) need(context, program);
  const [a, b, c] = ["a", "b", "c"].map((name) => lab.host(name));
  const uplinks = { a: [a, "wan0"], b: [b, "wan0"], b1: [b, "wan1"], c: [c, "wan0"] };
  for (const [name, [router, device]] of Object.entries(uplinks)) {
    lab.connect(lab.provider, `to-${name}`, `uplink-${name}`, LEASES[name].replace(/10$/, "1/24"));
    lab.connect(router, device, `uplink-${name}`);
  }
  lab.provider.ip(`address add ${AT_NO_SITE}/32 dev lo`);
  const dhcp = lab.provider.background(
    need(context, "dnsmasq"),
    ...["-d", "--conf-file=/dev/null", "--port=0", "--no-ping", "--leasefile-ro"],
    ...Object.values(LEASES).map((address) => `--dhcp-range=${address},${address}`),
  );
  await dhcp.waitFor(/IP range/);
  const hosts = [[a], [b, c]].map((routers, index) => {
    const n = index + 1;
    for (const router of routers) lab.connect(router, "lan0", `site${n}`);
    const host = lab.connect(lab.host(`h${n}`), "eth0", `site${n}`, `10.${n}.0.100/24`);
    host.ip(`route add default via 10.${n}.0.1`);
    return Object.assign(host, { ipv4: `10.${n}.0.100` });
  });
  return { lab, hosts, routers: await Promise.all([a, b, c].map((router) => boot(lab, router))) };
}

/** Runs a block of the guide with another value for the variable that its first line sets. */
const withValue = (commands, value) => commands.replace(/^(\w+=)\S+/, `$1${value}`);

async function copyConfiguration(from, to) {
  await to.succeed(`cat > ${CONFIG} <<'END'\n${await from.succeed(`cat ${CONFIG}`)}END`);
}

const xtrIdOf = async (router) =>
  jsonLines(await router.succeed(`lisp-decent show --json -c ${CONFIG}`))[0].xtrId;
const fetchOn = (router, path) =>
  router.output(`node -e 'fetch("http://127.0.0.1:8342${path}")
    .then(async (answer) => console.log(answer.status, await answer.text()))'`);
const trafficOf = (router, device) => JSON.parse(router.ip(`-j -s link show ${device}`))[0].stats64;
const isGateway = (router) => router.ip("address show lan0").includes(" 10.2.0.1/");

test("an edge router, from a bare machine to an upgrade", async (context) => {
  const { lab, hosts, routers } = await cabled(context);
  const [a, b, c] = routers;
  const [h1, h2] = hosts;
  const answers = async (from, address, seconds = 0.3) =>
    (await from.execute(need(context, "ping"), "-n", "-c", "1", "-W", `${seconds}`, address)).status === 0;
  const expectReach = (from, address) =>
    expect.poll(() => answers(from, address), { message: `${from.name} to ${address}` }).toBe(true);
  const expectService = async () => {
    await expectReach(h1, h2.ipv4);
    // The provider has no route to the sites, so only a masqueraded packet is answered.
    for (const host of hosts) await expectReach(host, lab.internet.ipv4);
  };
  const expectLocators = (...locators) => {
    const lookUp = `lisp-decent lig ${h2.ipv4} -c ${CONFIG} --json`;
    const found = async () => jsonLines(await a.output(lookUp))[0]?.records[0].locators;
    return expect.poll(async () => (await found())?.map(({ address }) => address).sort()).toEqual(locators);
  };

  // The two sites. A's node starts before its uplink has a carrier.
  lab.carrier(a, "wan0", false);
  // The package keepalived makes this folder.
  await Promise.all(routers.map((router) => router.succeed(`${quickInstallation()}mkdir /etc/keepalived`)));
  await Promise.all(routers.map((router) => router.succeed(step("The firewall"))));
  await Promise.all([
    a.succeed(step("The network")),
    b.succeed(withValue(step("The network"), "10.2.0.1/24")),
    c.succeed(withValue(step("The network"), "10.2.0.3/24")),
  ]);
  await a.succeed(step("The first router"));
  lab.carrier(a, "wan0", true);
  await copyConfiguration(a, b);
  await b.succeed(step("The second router"));
  await expectService();
  await Promise.all(
    [a, b].map((router) =>
      expect
        .poll(() => router.output(step("See that it works")))
        .toMatch(/192\.0\.2\.10 .*198\.18\.1\.10 .*10\.2\.0\.0\/24.*198\.18\.1\.10 .*No problem/s),
    ),
  );

  // The firewall passes what the node gives back, and nothing that the provider starts.
  // Only the first packet goes through the node, so there is one attempt.
  expect(await answers(h1, AT_NO_SITE, 20)).toBe(true);
  expect(trafficOf(a, "lisp0-out").rx.packets).toBeGreaterThan(0);
  lab.provider.ip(`route add 10.1.0.0/24 via ${LEASES.a}`);
  expect(await answers(lab.provider, h1.ipv4)).toBe(false);
  lab.provider.ip("route delete 10.1.0.0/24");
  // Without the firewall, a closed port would refuse the connection at once.
  const connect = await lab.provider.execute("timeout", "0.5", "bash", "-c", `: > /dev/tcp/${LEASES.a}/22`);
  expect(connect.status).toBe(124);

  await Promise.all([a, b].map((router) => router.succeed(step("Before you leave it running"))));
  expect(await answers(h1, AT_NO_SITE)).toBe(false);
  await expect.poll(() => fetchOn(a, "/healthz")).toMatch(/^200 /);

  await b.succeed(step("A second uplink"));
  await expectLocators(LEASES.b, LEASES.b1);
  lab.carrier(b, "wan0", false);
  await expectLocators(LEASES.b1);
  await expectService();
  lab.carrier(b, "wan0", true);

  const [share, startStandby, vrrp] = guide("A second router for a site");
  await b.succeed(share);
  await copyConfiguration(b, c);
  await c.succeed(startStandby);
  await Promise.all([b.succeed(vrrp), c.succeed(withValue(vrrp, 100))]);
  const expectGateway = (router) =>
    expect.poll(() => [b, c].filter(isGateway).map(({ name }) => name)).toEqual([router.name]);
  await expectLocators(LEASES.b, LEASES.b1, LEASES.c);
  await expectGateway(b);
  await expectService();

  // While B is no gateway, site 2 sends by C and receives by B. Neither firewall sees a whole connection.
  await b.succeed("systemctl stop keepalived");
  await expectGateway(c);
  await expectTransfer(h1, h2, "ipv4", 1);
  expect(trafficOf(b, "lisp0").rx.bytes).toBeGreaterThan(1_000_000);
  expect(trafficOf(c, "lisp0").tx.bytes).toBeGreaterThan(1000);
  const xtrId = await xtrIdOf(b);
  expect(xtrId).toHaveLength(32);
  await b.succeed(`sed -i 's/"version":"[^"]*"/"version":"99.0.0"/' package.json\n${step("Upgrading")}`);
  expect(await fetchOn(b, "/metrics")).toContain('version="99.0.0"');
  expect(await xtrIdOf(b)).toBe(xtrId);
  await b.succeed("systemctl start keepalived");
  await expectGateway(b);
  await expectService();
  await expect.poll(() => b.output(`lisp-decent doctor -c ${CONFIG}`)).toContain("No problem");

  // A router that is cut off from the LAN withdraws the prefix.
  lab.carrier(b, "lan0", false);
  await expectLocators(LEASES.c);
  await expectGateway(c);
  await expectService();
  lab.carrier(b, "lan0", true);
  await expectLocators(LEASES.b, LEASES.b1, LEASES.c);
  await expectGateway(b);

  // A router with no uplink gives up the gateway address.
  for (const uplink of ["wan0", "wan1"]) lab.carrier(b, uplink, false);
  await expectGateway(c);
  await expectService();
  for (const uplink of ["wan0", "wan1"]) lab.carrier(b, uplink, true);
  await expectGateway(b);
  await expectLocators(LEASES.b, LEASES.b1, LEASES.c);

  // A router whose node has stopped gives up the gateway address too.
  await b.succeed("systemctl stop lisp-decent");
  await expectGateway(c);
  await expectService();
});
