// Hosts that are discovered, and that move between two sites with one prefix.
import { expect, test } from "vitest";
import { Edge, FAMILIES } from "../support/edge.ts";
import { expectTransfer } from "../support/overlay.ts";

const SHARED = ["10.7.0.0/24", "fd00:7::/64"];

/** Sites 1 and 2 each have the shared prefix on "lan7". Site 3 has only its own. */
async function start(context, { mode = "push", more = {}, raw = true } = {}) {
  const lab = new Edge(context, raw ? "+net_raw" : undefined);
  const sites = [1, 2, 3].map((n) => lab.edgeSite(n));
  for (const [index, { router, settings }] of sites.slice(0, 2).entries()) {
    lab.connect(router, "lan7", `s${index + 1}`, "10.7.0.1/24", "fd00:7::1/64");
    router.set("net.ipv6.conf.lan7.proxy_ndp", 1);
    Object.assign(settings, more, {
      eids: [...settings.eids, ...SHARED.map((prefix) => ({ prefix, interface: "lan7", discover: true }))],
    });
  }
  const hostAt = (lan, n) => {
    const host = lab.connect(lab.host(`m${n}`), "eth0", lan, `10.7.0.${n}/24`, `fd00:7::${n}/64`);
    host.set("net.ipv6.conf.eth0.keep_addr_on_down", 1);
    for (const gateway of ["10.7.0.1", "fd00:7::1"]) host.ip(`route add default via ${gateway}`);
    const speak = () => Promise.all(["10.7.0.1", "fd00:7::1"].map((gateway) => lab.ping(host, gateway, 1)));
    /** As when its cable is plugged in elsewhere, which empties its neighbour cache. */
    const moveTo = (other) => {
      lab.switch.ip(`link set ${host.ports.eth0} master ${other}`);
      host.ip("neighbour flush all");
    };
    return Object.assign(host, { ipv4: `10.7.0.${n}`, ipv6: `fd00:7::${n}`, speak, moveTo });
  };
  if (mode === "push") await lab.startGroup(sites);
  else {
    await sites[2].router.start(sites[2].settings);
    for (const { router, settings } of sites.slice(0, 2))
      await router.start({ ...settings, "map-servers": sites[2].router.wan0.ipv4 });
  }
  const hostsAt = async ({ router }) =>
    (await router.node.show("hosts")).map(({ address, state }) => `${address} ${state}`).sort();
  return { lab, sites, hostAt, hostsAt };
}

test.for([
  ["push", "ipv4"],
  ["push", "ipv6"],
  ["plain", "ipv4"],
])(
  "in %s mode an %s host moves under a TCP transfer, and its old LAN still reaches it",
  async ([mode, family], context) => {
    const { lab, sites, hostAt, hostsAt } = await start(context, { mode });
    const [mover, stayer] = [hostAt("s1", 5), hostAt("s1", 6)];
    await Promise.all([mover.speak(), stayer.speak(), lab.ping(stayer, mover[family], 1)]);
    await expect
      .poll(() => hostsAt(sites[0]))
      .toEqual(["10.7.0.5 here", "10.7.0.6 here", "fd00:7::5 here", "fd00:7::6 here"]);
    // The transfer is slowed, so that it is still under way when the host moves.
    lab.filter(mover, "output", "tcp dport 5001 meta length > 200 limit rate over 300 kbytes/second drop");
    const transfer = expectTransfer(mover, sites[2].host, family, 20);
    await expect.poll(() => mover.must("ss", "-tn")).toContain(":5001");
    await lab.through(mover, sites[2].host[family], () => mover.moveTo("s2"));
    expect(mover.must("ss", "-tn")).toMatch(/ESTAB.*:5001/);
    mover.must("nft", "flush ruleset");
    await transfer;
    await expect.poll(() => hostsAt(sites[0])).toContain(`${mover[family]} away`);
    await lab.through(stayer, mover[family], () => undefined, { flowsBefore: false });
    await lab.through(mover, sites[2].host[family], () => mover.moveTo("s1"));
    await expect.poll(() => hostsAt(sites[1])).toContain(`${mover[family]} away`);
  },
);

test("with only CAP_NET_ADMIN, hosts are found again after a restart, and a killed node's proxy entries go", async (context) => {
  const { lab, sites, hostAt, hostsAt } = await start(context, {
    raw: false,
    more: { limits: { hosts: 2 } },
  });
  const [one, two] = [hostAt("s1", 5), hostAt("s2", 6)];
  await Promise.all([one.speak(), two.speak()]);
  const expected = ["10.7.0.5 here", "10.7.0.6 away", "fd00:7::5 here", "fd00:7::6 away"];
  await expect.poll(() => hostsAt(sites[0])).toEqual(expected);
  const { router, settings } = sites[0];
  await router.node.end("SIGKILL");
  router.ip("neighbour add proxy 10.7.0.99 dev lan7 protocol 144");
  await router.start(settings);
  await expect.poll(() => hostsAt(sites[0])).toEqual(expected);
  router.ip("link delete lisp0");
  for (const family of FAMILIES) await expect.poll(() => lab.ping(one, two[family], 1)).toBe(1);

  await hostAt("s1", 7).speak();
  await expect.poll(router.doctor).toMatch(/limits.hosts/);
  expect(await hostsAt(sites[0])).toEqual(expected);
  await router.node.end();
  expect(router.ip("neighbour show proxy")).toBe("");
});
