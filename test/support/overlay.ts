// LISP sites in namespaces: a router on the underlay, and a host behind it.
import { join } from "node:path";
import { expect } from "vitest";
import { NamespaceLab } from "./namespaces.ts";
import { KEY } from "./peer.ts";
import { allRegistered } from "./processes.ts";
import { need, ROOT } from "./tools.ts";

export const SPACE = ["10.0.0.0/8", "fd00::/16"];
export const SITES = [{ name: "campus", key: KEY, prefixes: SPACE }];
const TRANSFER = [process.execPath, join(ROOT, "test/support/transfer.js")];

export class Overlay extends NamespaceLab {
  forwarding(router) {
    router.set("net.ipv4.ip_forward", 1);
    router.set("net.ipv6.conf.all.forwarding", 1);
    return router;
  }

  /** A host at .2 and ::2 of a LAN whose router is at .1 and ::1. */
  hostBehind(router, name, [ipv4, ipv6], device = "lan") {
    this.connect(router, device, `l-${name}`, `${ipv4}1/24`, `${ipv6}1/64`);
    const host = this.connect(this.host(name), "eth0", `l-${name}`, `${ipv4}2/24`, `${ipv6}2/64`);
    for (const prefix of [ipv4, ipv6]) host.ip(`route add default via ${prefix}1`);
    return Object.assign(host, { ipv4: `${ipv4}2`, ipv6: `${ipv6}2` });
  }

  /** Site `n` has 10.n.0.0/24 and fd00:n::/64. */
  site(n) {
    const router = this.forwarding(this.router(`xtr${n}`, n));
    const host = this.hostBehind(router, `h${n}`, [`10.${n}.0.`, `fd00:${n}::`]);
    return { router, host, eids: [`10.${n}.0.0/24`, `fd00:${n}::/64`] };
  }

  /** The `decent` block of a system whose first Map-Servers are `servers`. */
  async decent(mode, servers) {
    if (mode === "push")
      return { mode, group: "233.252.1.1", key: "group-secret", seeds: servers.slice(0, 1) };
    const dns = this.router("dns", 53);
    const records = servers.map((server, index) => `--host-record=${index}.ms.test,${server}`);
    const options = [
      "-d",
      "--conf-file=/dev/null",
      "--no-resolv",
      "--no-hosts",
      "--local=/ms.test/",
      "--local-ttl=60",
    ];
    await dns.background(need(this.context, "dnsmasq"), ...options, ...records).waitFor(/started/);
    const lengths = { "10.0.0.0/8": 24, "fd00::/16": 64 };
    return {
      mode,
      domain: "ms.test",
      modulus: servers.length,
      "lookup-lengths": lengths,
      "dns-servers": [dns.ipv4],
    };
  }

  /** Starts an xTR at each site, and waits until all is registered. `more` gives a site's further settings. */
  async startSites(sites, mode = "push", family = "ipv4", more = (_site) => ({})) {
    const decent = await this.decent(
      mode,
      sites.map(({ router }) => router[family]),
    );
    for (const site of sites) {
      const { router, eids } = site;
      site.node = await router.start({
        rloc: router[family],
        sites: SITES,
        eids,
        decent,
        tunnel: { routes: SPACE },
        ...more(site),
      });
    }
    for (const { node } of mode === "push" ? sites : [])
      await expect.poll(async () => (await node.show("status"))[0].members).toBe(sites.length);
    await allRegistered(sites.map(({ node }) => node));
    return decent;
  }

  /** How many of `count` pings are answered. */
  async ping(host, address, count = 5, ...options) {
    const { stdout } = await host.execute(
      need(this.context, "ping"),
      "-n",
      "-c",
      String(count),
      "-i",
      "0.05",
      "-W",
      "2",
      ...options,
      address,
    );
    const received = Number(/(\d+) received/.exec(stdout)?.[1]);
    // After one answer, ping waits for the last ones only an interval, whatever -W says. Those it gave up
    // on are sent again; one that was lost before an answered one still counts as lost.
    const last = Number([...stdout.matchAll(/icmp_seq=(\d+) ttl=/g)].at(-1)?.[1] ?? count);
    return last < count ? received + (await this.ping(host, address, count - last, ...options)) : received;
  }
}

export async function expectTransfer(from, to, family, megabytes = 100) {
  const receiver = to.background(...TRANSFER, "receive", "5001");
  await receiver.waitFor(/listening/);
  const { stdout } = await from.execute(...TRANSFER, "send", "5001", to[family], String(megabytes));
  expect(stdout).toMatch(/^[\da-f]{64}\n$/);
  await expect.poll(() => receiver.output).toContain(`${megabytes}000000 ${stdout}`);
}

export async function dropsAt(node) {
  const counters = await node.show("counters");
  return Object.fromEntries(
    counters.filter(({ counter }) => counter === "dropped").map(({ name, count }) => [name, count]),
  );
}
