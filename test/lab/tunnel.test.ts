import { describe, expect, test } from "vitest";
import { dropsAt, expectTransfer, Overlay, SITES, SPACE } from "../support/overlay.ts";
import { KEY } from "../support/peer.ts";
import { allRegistered, COMMAND } from "../support/processes.ts";
import { need } from "../support/tools.ts";

const FAMILIES = ["ipv4", "ipv6"];

async function twoSites(context, ...options) {
  const lab = new Overlay(context);
  const sites = [lab.site(1), lab.site(2)];
  await lab.startSites(sites, ...options);
  return { lab, a: sites[0], b: sites[1] };
}

describe.for(FAMILIES)("over an %s underlay", (outer) => {
  test.for(["push", "pull"])(
    "in %s mode no ping is lost from a cold cache, in either family",
    async (mode, context) => {
      const { lab, a, b } = await twoSites(context, mode, outer);
      expect([await a.node.show("cache"), await b.node.show("cache")]).toEqual([[], []]);
      for (const inner of FAMILIES) expect(await lab.ping(a.host, b.host[inner])).toBe(5);
      // A last ping whose answer is late is sent again, so the host's kernel says how many there were.
      const { stdout } = await a.host.execute(need(context, "nstat"), "-asz");
      const sent = ["IcmpOutEchos", "Icmp6OutEchos"].map((counter) =>
        Number(new RegExp(`^${counter} +(\\d+)`, "m").exec(stdout)?.[1]),
      );
      expect(await a.node.show("cache")).toMatchObject(
        b.eids.map((eid, family) => ({
          eid,
          packets: sent[family],
          locators: [{ address: b.router[outer], state: "up", packets: sent[family] }],
        })),
      );
    },
  );

  test("100 MB of TCP arrive whole", { tags: "runtime" }, async (context) => {
    const { a, b } = await twoSites(context, "push", outer);
    for (const inner of FAMILIES) await expectTransfer(a.host, b.host, inner);
  });

  test("and also across a 1,400-byte link in the middle of the underlay", async (context) => {
    const lab = new Overlay(context);
    const a = lab.site(1);
    const b = { router: lab.forwarding(lab.host("xtr2")), eids: ["10.2.0.0/24", "fd00:2::/64"] };
    b.host = lab.hostBehind(b.router, "h2", ["10.2.0.", "fd00:2::"]);
    const [near, far] = [lab.forwarding(lab.router("near", 9)), lab.forwarding(lab.host("far"))];
    lab.connect(near, "thin", "thin", "198.18.0.1/24", "2001:db8:a::1/64").ip("link set thin mtu 1400");
    lab.connect(far, "thin", "thin", "198.18.0.2/24", "2001:db8:a::2/64").ip("link set thin mtu 1400");
    lab.connect(far, "eth0", "beyond", "198.18.1.1/24", "2001:db8:b::1/64");
    lab.connect(
      Object.assign(b.router, { ipv4: "198.18.1.2", ipv6: "2001:db8:b::2" }),
      "eth0",
      "beyond",
      "198.18.1.2/24",
      "2001:db8:b::2/64",
    );
    const gateways = [
      [a.router, near.ipv4, near.ipv6],
      [near, "198.18.0.2", "2001:db8:a::2"],
      [far, "198.18.0.1", "2001:db8:a::1"],
      [b.router, "198.18.1.1", "2001:db8:b::1"],
    ];
    for (const [router, ...addresses] of gateways)
      for (const via of addresses) router.ip(`route add default via ${via}`);
    await lab.startSites([a, b], "push", outer);
    const mtu = outer === "ipv4" ? 1364 : 1344;
    // A veth passes a batch on whole, so the link's limit shows only with packets that go singly.
    await lab.ping(a.host, b.host.ipv4, 3, "-M", "do", "-s", "1400");
    expect(a.host.ip(`route get ${b.host.ipv4}`)).toContain(`mtu ${mtu}`);
    for (const inner of FAMILIES) await expectTransfer(b.host, a.host, inner);
    expect(b.host.ip(`route get ${a.host.ipv6}`)).toContain(`mtu ${mtu}`);
    // Without DF the ITR fragments, for a host that has not learned the path's MTU.
    a.host.ip("route flush cache");
    expect(await lab.ping(a.host, b.host.ipv4, 3, "-M", "dont", "-s", "1400")).toBe(3);
  });

  test("the outer header has the inner TTL, DSCP and ECN, and a source port for each flow", async (context) => {
    const { lab, a, b } = await twoSites(context, "push", outer);
    const capture = await lab.capture("underlay");
    expect(await lab.ping(a.host, b.host.ipv4, 3, "-t", "20", "-Q", "0xb9")).toBe(3);
    const fields =
      outer === "ipv4" ? ["ip.ttl", "ip.dsfield"] : ["ipv6.hlim", "ip.ttl", "ipv6.tclass", "ip.dsfield"];
    const headers = async () =>
      (await capture.read("icmp.type == 8", ...fields)).map((row) => row.join(",").split(",").map(Number));
    await expect.poll(headers).toEqual(Array(3).fill([19, 19, 0xb9, 0xb9]));
    await a.host.execute(
      "bash",
      "-c",
      `for port in {1..40}; do exec 3<>/dev/udp/${b.host.ipv4}/$((port + 7000)); echo >&3; echo >&3; done`,
    );
    const flows = () =>
      capture.read("lisp-data && !icmp && udp.dstport > 7000 && udp.dstport < 7100", "udp.srcport");
    await expect.poll(async () => new Set((await flows()).flat()).size).toBe(40);
    expect(new Set((await flows()).map(([ports]) => ports.split(",")[0])).size).toBeGreaterThan(10);
    expect(await capture.read("_ws.malformed && (lisp || icmp.type == 8)")).toEqual([]);
  });
});

test("two instances with the same prefixes stay apart", async (context) => {
  const lab = new Overlay(context);
  const instances = [7, 8];
  const sites = [1, 2].map((n) => {
    const router = lab.forwarding(lab.router(`xtr${n}`, n));
    const hosts = instances.map((iid) => {
      const host = lab.hostBehind(router, `h${n}i${iid}`, [`10.${n}.0.`, `fd00:${n}::`], `lan${iid}`);
      router.ip(`route add 10.${n}.0.0/24 dev lan${iid} table ${iid}`);
      for (const device of [`lan${iid}`, `lisp${iid}`]) router.ip(`rule add iif ${device} table ${iid}`);
      return host;
    });
    return { router, hosts, eids: instances.map((iid) => `[${iid}]10.${n}.0.0/24`) };
  });
  await lab.startSites(sites, "push", "ipv4", () => ({
    sites: [{ name: "tenants", key: KEY, prefixes: instances.map((iid) => `[${iid}]10.0.0.0/8`) }],
    tunnel: instances.map((instance) => ({ instance, table: instance, routes: ["10.0.0.0/8"] })),
  }));
  const echoes = () =>
    sites[1].hosts.map((host) =>
      Number(
        host
          .must("cat", "/proc/net/snmp")
          .match(/^Icmp: \d+/m)[0]
          .slice(6),
      ),
    );
  expect([await lab.ping(sites[0].hosts[0], "10.2.0.2", 5), echoes()]).toEqual([5, [5, 0]]);
  expect([await lab.ping(sites[0].hosts[1], "10.2.0.2", 3), echoes()]).toEqual([3, [5, 3]]);
});

test.for([
  ["by default", {}],
  ["when tuned", { "rloc-probe": { interval: "1s", timeout: "400ms" } }],
])(
  "with one of two locators cut, traffic resumes both ways %s, and returns after the repair",
  async ([name, probing], context) => {
    const lab = new Overlay(context);
    const [a, b] = [lab.site(1), lab.site(2)];
    b.router.ip("address add 198.51.100.22/24 dev eth0");
    const rloc = [b.router.ipv4, { address: "198.51.100.22", priority: 2 }];
    await lab.startSites([a, b], "push", "ipv4", (site) => ({ ...probing, ...(site === b && { rloc }) }));
    const states = async () => (await a.node.show("cache"))[0]?.locators.map(({ state }) => state);
    const ping = a.host.background(need(context, "ping"), "-n", "-D", "-i", "0.1", "-w", "60", b.host.ipv4);
    await expect.poll(states).toEqual(["up", "up"]);
    const nft = (rules) => b.router.must(need(context, "nft"), rules);
    const chain = (hook, field) =>
      `chain ${hook} { type filter hook ${hook} priority 0; ip ${field} ${b.router.ipv4} drop; }`;
    nft(`table ip cut { ${chain("input", "daddr")}; ${chain("output", "saddr")}; }`);
    const cutAt = Date.now() / 1000;
    await expect.poll(states).toEqual(["down", "up"]);
    const resumed = () =>
      [...ping.output.matchAll(/^\[([\d.]+)\] 64 bytes/gm)]
        .map(([, time]) => time - cutAt)
        .find((delay) => delay > 0.05);
    await expect.poll(resumed).toBeDefined();
    console.log(`failover ${name}: ${resumed().toFixed(1)} s`);
    // The control plane finds the second locator too.
    await a.router.cli("eid", "add", "10.9.0.0/24", "-c", a.node.file);
    await b.router.cli("eid", "add", "10.8.0.0/24", "-c", b.node.file);
    await allRegistered([a.node, b.node]);
    nft("delete table ip cut");
    await lab.ping(a.host, b.host.ipv4, 1);
    await expect.poll(states).toEqual(["up", "up"]);
  },
);

test("traffic to a group reaches each router that has joined it, once", async (context) => {
  const lab = new Overlay(context);
  const sites = [1, 2, 3, 4].map((n) => lab.site(n));
  const joins = { xtr2: ["(*, 232.1.1.1)"], xtr3: ["(*, 232.1.1.1)"] };
  await lab.startSites(sites, "push", "ipv4", ({ router, eids }) => ({
    sites: [{ ...SITES[0], prefixes: [...SPACE, "(*, 232.0.0.0/8)"] }],
    eids: [...eids, ...(joins[router.name] ?? [])],
    tunnel: { routes: [...SPACE, "232.0.0.0/8"] },
  }));
  for (const { router } of sites.slice(1)) {
    router.set("net.ipv4.icmp_echo_ignore_broadcasts", 0);
    router.ip("address add 232.1.1.1/32 dev lisp0 autojoin");
  }
  const { stdout } = await sites[0].router.execute(
    need(context, "ping"),
    "-n",
    "-c",
    "4",
    "-i",
    "0.2",
    "-t",
    "8",
    "-I",
    "10.1.0.1",
    "232.1.1.1",
  );
  const answers = [...stdout.matchAll(/from (\S+): icmp_seq=([123]) /g)].map(([, from, n]) => `${from} ${n}`);
  expect(answers.sort()).toEqual(
    ["10.2.0.1", "10.3.0.1"].flatMap((from) => [1, 2, 3].map((n) => `${from} ${n}`)),
  );
});

test("a destination outside the sites is forwarded natively, past a tunnel that has the default route", async (context) => {
  const lab = new Overlay(context);
  const [a, b] = [lab.site(1), lab.site(2)];
  const gateway = lab.forwarding(lab.router("gateway", 9));
  const outside = lab.hostBehind(gateway, "outside", ["203.0.113.", "2001:db8:e::"]);
  for (const [index, family] of FAMILIES.entries()) {
    a.router.ip(`route add default via ${gateway[family]}`);
    gateway.ip(`route add ${a.eids[index]} via ${a.router[family]}`);
  }
  await lab.startSites([a, b], "push", "ipv4", () => ({ tunnel: { routes: ["0.0.0.0/0", "::/0"] } }));
  for (const family of FAMILIES) {
    expect([await lab.ping(a.host, outside[family]), await lab.ping(a.host, b.host[family])]).toEqual([5, 5]);
    await expectTransfer(a.host, outside, family, 5);
  }
  expect(a.router.ip(`route get ${outside.ipv4} from ${a.host.ipv4} iif lan`)).toContain("dev eth0");
  expect(Object.keys(await dropsAt(a.node))).not.toContain("no-mapping");
});

describe("routes and devices", { tags: "runtime" }, () => {
  const tables = (router) =>
    ["-4", "-6"]
      .flatMap((family) => router.ip(`${family} route show table main`).split("\n"))
      .filter(Boolean);

  test.for(["SIGTERM", "SIGKILL"])(
    "only the configured routes are added, and %s leaves none",
    async (signal, context) => {
      const lab = new Overlay(context);
      const { router, eids } = lab.site(1);
      const before = tables(router);
      const node = await router.start({
        rloc: router.ipv4,
        sites: SITES,
        eids,
        tunnel: { device: "lisp9", routes: SPACE },
      });
      const added = tables(router).filter((line) => !before.includes(line));
      expect(added.map((line) => line.split(" ", 3).join(" "))).toEqual(
        SPACE.map((prefix) => `${prefix} dev lisp9`),
      );
      await node.end(signal);
      expect([tables(router), router.ip("link show")]).toEqual([
        before,
        expect.not.stringContaining("lisp9"),
      ]);
    },
  );

  test.for([
    ["no CAP_NET_ADMIN", ["setpriv", "--bounding-set=-net_admin"], /tunnel: no permission .*CAP_NET_ADMIN/],
    [
      "no /dev/net/tun",
      ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /dev/net && exec "$@"', "sh"],
      /modprobe tun/,
    ],
    [
      "a route that exists",
      ["sh", "-c", 'ip route add 10.0.0.0/8 dev eth0 && exec "$@"', "sh"],
      /route 10.0.0.0\/8: it exists already/,
    ],
  ])("with %s the message names the fix", async ([, prefix, pattern], context) => {
    const lab = new Overlay(context);
    const router = lab.router("xtr", 1);
    const file = lab.write("node.yaml", { rloc: router.ipv4, tunnel: { routes: SPACE } });
    expect(await router.execute(...prefix, ...COMMAND, "run", "-c", file)).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(pattern),
    });
    expect(router.ip("link show")).not.toContain("lisp0");
  });

  test("without the system calls the control plane runs, and says that nothing is forwarded", async (context) => {
    const lab = new Overlay(context);
    const router = lab.router("xtr", 1);
    const file = lab.write("node.yaml", {
      rloc: router.ipv4,
      sites: SITES,
      eids: ["10.1.0.0/24"],
      tunnel: { routes: SPACE },
    });
    const node = await lab.run(file, router.ipv4, [...router.prefix, "env", "NODE_OPTIONS=--no-addons"]);
    expect(node.output).toMatch(/no traffic is forwarded.*koffi did not load/);
    await expect.poll(() => router.lig("10.1.0.1", router.ipv4)).toBe(router.ipv4);
  });
});
