import { expect, test } from "vitest";
import { NamespaceLab } from "../support/namespaces.ts";
import { SITES } from "../support/peer.ts";
import { allRegistered } from "../support/processes.ts";
import { need, range } from "../support/tools.ts";

function setUp(context, modulus) {
  const lab = new NamespaceLab(context);
  const dns = lab.router("dns", 53);
  const decent = {
    mode: "pull",
    domain: "ms.test",
    modulus,
    "lookup-lengths": { "10.0.0.0/8": 24 },
    "dns-servers": [dns.ipv4],
  };
  const files = ["pidfile", "xfrdfile", "zonelistfile"].map(
    (name) => `  ${name}: "${lab.directory}/${name}"`,
  );
  const server = [
    `  ip-address: ${dns.ipv4}`,
    '  username: ""',
    '  database: ""',
    `  xfrdir: "${lab.directory}"`,
    "  rrl-ratelimit: 0",
    ...files,
  ];
  const zone = ["zone:", "  name: ms.test", `  zonefile: "${lab.directory}/zone"`];
  const conf = lab.write(
    "nsd.conf",
    ["server:", ...server, "remote-control:", "  control-enable: no", ...zone, ""].join("\n"),
  );
  /** Serves the output of `zone`, unchanged. Returns the function that stops. */
  const serve = async (servers) => {
    const options = [...servers.flatMap((each) => ["--server", each]), "--ttl", "1"];
    const { stdout } = await dns.cli(
      "zone",
      "-c",
      lab.write("zone.yaml", { rloc: dns.ipv4, decent }),
      ...options,
    );
    expect(
      await dns.execute(need(context, "nsd-checkzone"), "ms.test", lab.write("zone", stdout)),
    ).toMatchObject({ status: 0, stderr: "" });
    // In a PID namespace, so that its children end with it.
    const nsd = dns.background(
      "unshare",
      "--pid",
      "--fork",
      "--kill-child",
      need(context, "nsd"),
      "-d",
      "-c",
      conf,
    );
    await nsd.waitFor(/nsd started/);
    return () => nsd.end("SIGKILL");
  };
  return { lab, decent, serve };
}

test("a pull system runs on NSD, through a change of records and an outage", async (context) => {
  const { lab, decent, serve } = setUp(context, 2);
  const hosts = range(4, 1).map((n) => lab.router(`r${n}`, n));
  const eids = range(8).map((n) => `10.4.${n}.0/24`);
  let stop = await serve([hosts[0].ipv4, `${hosts[1].ipv4},${hosts[1].ipv6}`]);
  const start = (host) =>
    host.start({ rloc: [host.ipv4, host.ipv6], sites: SITES, eids: host === hosts[3] ? eids : [], decent });
  const nodes = await Promise.all(hosts.map(start));
  const held = async () => Promise.all(nodes.map(async (node) => (await node.show("mappings")).length));
  await allRegistered(nodes);
  expect(await held()).toEqual([8, 8, 0, 0]);

  await stop();
  stop = await serve([hosts[2].ipv4]);
  await expect.poll(async () => (await held())[2]).toBe(8);
  for (const node of nodes) {
    await expect
      .poll(async () => (await node.show("sets")).flatMap(({ servers }) => servers))
      .toEqual([hosts[2].ipv4, hosts[2].ipv4]);
  }
  await nodes[0].end();
  await nodes[1].end();

  await stop();
  await expect
    .poll(async () => (await nodes[3].show("sets")).map(({ problem }) => problem))
    .toEqual(Array(2).fill(expect.stringMatching(/does not answer/)));
  await nodes[3].end("SIGKILL");
  nodes[3] = await start(hosts[3]);
  await hosts[3].cli("eid", "add", "10.9.0.0/24", "-c", nodes[3].file);
  for (const eid of ["10.4.0.1", "10.9.0.1"]) {
    await expect.poll(() => hosts[0].lig(eid, hosts[3].ipv4)).toBe(`${hosts[3].ipv4} ${hosts[3].ipv6}`);
  }
});

test("a set too large for UDP arrives over TCP, and each question has a port of its own", async (context) => {
  const { lab, decent, serve } = setUp(context, 1);
  const host = lab.router("r1", 1);
  const capture = await lab.capture("underlay");
  await serve([
    range(100, 100)
      .map((n) => `198.51.100.${n}`)
      .join(","),
  ]);
  const node = await host.start({ rloc: host.ipv4, decent });
  expect((await node.show("sets"))[0].servers).toHaveLength(100);
  const ports = async () =>
    new Set((await capture.read("dns.flags.response == 0", "udp.srcport")).flat()).size;
  await expect.poll(ports).toBeGreaterThanOrEqual(4);
  expect(await capture.read("dns.flags.truncated == 1")).not.toEqual([]);
});
