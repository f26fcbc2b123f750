// Edge routers in namespaces. Each uplink has a subnet of its own at a provider that filters sources.
import { appendFileSync } from "node:fs";
import { expect } from "vitest";
import { Overlay, SITES, SPACE } from "./overlay.ts";
import { allRegistered, jsonLines } from "./processes.ts";
import { need } from "./tools.ts";

export const FAMILIES = ["ipv4", "ipv6"];
export const EVERYTHING = ["0.0.0.0/0", "::/0"];
/** So many answers in a row show that traffic flows. */
const STEADY = 30;

export class Edge extends Overlay {
  #uplinks = 0;

  /** `capabilities` are those that the nodes have besides CAP_NET_ADMIN, such as "+net_raw". */
  constructor(context, ...capabilities) {
    super(context);
    this.capabilities = ["-all", "+net_admin", ...capabilities.filter(Boolean)];
    this.provider = this.forwarding(this.host("provider"));
    this.filter(this.provider, "prerouting", "meta l4proto != ipv6-icmp fib saddr . iif oif missing drop");
    this.internet = this.hostBehind(this.provider, "internet", ["203.0.113.", "2001:db8:e::"]);
  }

  /** Adds a rule to a chain of nftables. The chain "nat" is for masquerading. */
  filter(host, chain, rule) {
    const hook = chain === "nat" ? "nat hook postrouting priority 100" : `filter hook ${chain} priority 0`;
    const commands = [
      "add table inet lab",
      `add chain inet lab c${chain} { type ${hook}; }`,
      `add rule inet lab c${chain} ${rule}`,
    ];
    host.must(need(this.context, "nft"), commands.join("; "));
  }

  /** The router is host 2 of the new subnet. Its default routes have the uplink's number as their metric. */
  uplink(router, device) {
    const n = ++this.#uplinks;
    const at = (host) => ({ ipv4: `198.18.${n}.${host}`, ipv6: `2001:db8:${n}::${host}` });
    const prefixesAt = (host) => [`${at(host).ipv4}/24`, `${at(host).ipv6}/64`];
    const configure = (host) => {
      for (const prefix of prefixesAt(host)) router.ip(`address add ${prefix} dev ${device}`);
      for (const gateway of Object.values(at(1)))
        router.ip(`route replace default via ${gateway} dev ${device} metric ${n}`);
      Object.assign(uplink, at(host));
    };
    const uplink = {
      /** The provider's interface. */
      far: `up${n}`,
      gateway: at(1),
      /** As a DHCP client does. */
      renumber: (host) => {
        router.ip(`address flush dev ${device} scope global`);
        configure(host);
      },
      make: () => {
        this.connect(router, device, `w${n}`);
        configure(2);
      },
    };
    this.connect(this.provider, uplink.far, `w${n}`, ...prefixesAt(1));
    uplink.make();
    router[device] = uplink;
    return uplink;
  }

  carrier(host, device, on) {
    this.switch.ip(`link set ${host.ports[device]} ${on ? "up" : "down"}`);
  }

  /** A router whose nodes have only the lab's capabilities. */
  edgeRouter(name, ...uplinks) {
    const router = this.forwarding(this.host(name));
    for (const device of uplinks) this.uplink(router, device);
    const prefix = [...router.prefix, need(this.context, "setpriv"), `--bounding-set=${this.capabilities}`];
    router.start = async (settings, ...environment) => {
      router.node = await this.run(this.write(`${name}.yaml`, settings), undefined, [
        ...prefix,
        "env",
        ...environment,
      ]);
      return router.node;
    };
    router.doctor = async () => {
      const { stdout } = await router.cli("doctor", "--json", "-c", router.node.file);
      return jsonLines(stdout)
        .map(({ check, subject, message }) => `${check} ${subject}: ${message}`)
        .join("\n");
    };
    return router;
  }

  /** Site `n` has 10.n.0.0/24 and fd00:n::/64. */
  edgeSite(n, uplinks = ["wan0"]) {
    const router = this.edgeRouter(`xtr${n}`, ...uplinks);
    const host = this.hostBehind(router, `h${n}`, [`10.${n}.0.`, `fd00:${n}::`]);
    const rloc = uplinks.map((name, index) => ({ interface: name, family: "ipv4", priority: index + 1 }));
    return {
      router,
      host,
      settings: { rloc, sites: SITES, eids: [`10.${n}.0.0/24`, `fd00:${n}::/64`], tunnel: { routes: SPACE } },
    };
  }

  /** Starts a push group whose only seed is the first site. `more` gives a site's further settings. */
  async startGroup(sites, more = (_site) => ({}), seed = sites[0].router.wan0.ipv4) {
    const decent = { mode: "push", group: "233.252.1.1", key: "group-secret", seeds: [seed] };
    for (const site of sites) {
      site.settings = { ...site.settings, decent, ...more(site) };
      await site.router.start(site.settings);
    }
    const nodes = sites.map(({ router }) => router.node);
    for (const node of nodes)
      await expect.poll(async () => (await node.show("status"))[0].members).toBe(sites.length);
    await allRegistered(nodes);
  }

  /**
   * Pings 100 times a second through `event`, and waits until the pings are answered again. With EDGE_REPORT set, it
   * appends to that file the longest time without an answer after the event began.
   */
  async through(from, address, event, { flowsBefore = true } = {}) {
    const ping = from.background(
      need(this.context, "ping"),
      "-n",
      "-D",
      "-i",
      "0.01",
      "-c",
      "20000",
      address,
    );
    const answers = () =>
      [...ping.output.matchAll(/^\[([\d.]+)\] \d+ bytes .*icmp_seq=(\d+)/gm)].map(([, time, number]) => ({
        time: time * 1000,
        number: Number(number),
      }));
    const flowsSince = (time) => {
      const last = answers().slice(-STEADY);
      return last.length === STEADY && last[0].time > time && last.at(-1).number - last[0].number < STEADY;
    };
    if (flowsBefore) await expect.poll(() => flowsSince(0)).toBe(true);
    const began = Date.now();
    await event();
    const ended = Date.now();
    await expect.poll(() => flowsSince(ended)).toBe(true);
    await ping.end();
    const times = [began, ...answers().flatMap(({ time }) => (time > began ? [time] : []))];
    const gap = Math.max(...times.slice(1).map((time, index) => time - times[index]));
    if (process.env.EDGE_REPORT)
      appendFileSync(process.env.EDGE_REPORT, `${Math.round(gap)} ms\t${this.context.task.name}\n`);
  }
}
