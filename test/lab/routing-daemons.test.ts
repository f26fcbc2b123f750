// BIRD and FRR beside a PxTR, with the configurations that the PxTR guide prints.
import { execFileSync } from "node:child_process";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { parse } from "yaml";
import { NamespaceLab } from "../support/namespaces.ts";
import { Overlay } from "../support/overlay.ts";
import { COMMAND, cli, execute } from "../support/processes.ts";
import { need, ROOT, scratch } from "../support/tools.ts";

/** The guide's code block in that language which contains `text`. */
function block(language, text = "") {
  const guide = readFileSync(join(ROOT, "docs/guides/pxtr-lab.md"), "utf8");
  return [...guide.matchAll(/^```(\w*)\n(.*?)^```/gms)].find(
    ([, name, body]) => name === language && body.includes(text),
  )[2];
}

async function startBird(context, host, configuration) {
  const directory = scratch();
  const [file, socket] = [join(directory, "bird.conf"), join(directory, "bird.ctl")];
  writeFileSync(file, configuration);
  host.must(need(context, "bird"), "-p", "-c", file);
  host.background(need(context, "bird"), "-f", "-c", file, "-s", socket);
  const ask = async (command) => (await host.execute(need(context, "birdc"), "-s", socket, command)).stdout;
  await expect.poll(() => ask("show status")).toContain("up and running");
  return {
    ask,
    prefixes: async () =>
      (await ask("show route table master4 table master6")).match(/^\S+\/\d+/gm)?.sort() ?? [],
    async copyExportsToImports() {
      writeFileSync(file, configuration.replaceAll("export where source = RTS_BGP", "export all"));
      expect(await ask("configure")).toMatch(/Reconfigur/);
    },
  };
}

async function startFrr(context, host, configuration) {
  const vtysh = need(context, "vtysh");
  const directory = scratch();
  const file = (name) => join(directory, name);
  writeFileSync(file("frr.conf"), configuration);
  writeFileSync(file("vtysh.conf"), "");
  execFileSync("chown", ["-R", "frr:frr", directory]);
  // FRR keeps its crash logs in /var/tmp, and no option moves them.
  const confined = ["unshare", "--mount", "sh", "-ec", 'mount --bind "$0" /var/tmp; exec "$@"', directory];
  for (const daemon of ["zebra", "staticd", "bgpd"]) {
    const paths = ["--vty_socket", directory, "-z", file("zserv.api"), "-i", file(`${daemon}.pid`)];
    host.background(...confined, `/usr/lib/frr/${daemon}`, ...paths, "-f", "/dev/null", "-P", "0");
    await expect.poll(() => existsSync(file(`${daemon}.vty`))).toBe(true);
  }
  const run = async (...args) => {
    const paths = ["--vty_socket", directory, "--config_dir", directory, "-H", file("history")];
    const { status, stdout, stderr } = await host.execute(vtysh, ...paths, ...args);
    expect(status, stdout + stderr).toBe(0);
    return stdout;
  };
  await expect.poll(() => run("-c", "show zebra client summary")).toMatch(/^bgp/m);
  await run("-f", file("frr.conf"));
  return {
    /** Runs the command that the guide adds to the node's service. */
    afterNodeEnds() {
      const [, words] = /^ExecStopPost=\S*vtysh (.*)/m.exec(block("ini"));
      return run(...words.match(/"[^"]*"|\S+/g).map((word) => word.replaceAll('"', "")));
    },
    prefixes: async () =>
      (await run("-c", "show bgp all wide")).match(/(?<=^\*\W*)\w\S*\/\d+/gm)?.sort() ?? [],
    copyExportsToImports: () => run("-c", "configure", "-c", "ip route 10.1.0.0/24 lisp0 table 101"),
  };
}

/** It starts with the protocols `own4` and `own6` disabled. The guide's filters must refuse 10.8.0.0/24. */
const NEIGHBOUR = `
  router id 203.0.113.2;
  protocol device {}
  protocol kernel { ipv4 { export where source = RTS_BGP; }; }
  protocol kernel { ipv6 { export where source = RTS_BGP; }; }
  protocol static own4 { disabled; ipv4; route 10.8.0.0/24 blackhole; route 10.9.0.0/24 blackhole; }
  protocol static own6 { disabled; ipv6; route fd00:9::/64 blackhole; }
  protocol bgp pxtr {
    local as 64497;
    neighbor 203.0.113.1 as 64496;
    connect delay time 1;
    connect retry time 1;
    error wait time 1, 1;
    ipv4 { import all; export all; };
    ipv6 { import all; export all; };
  }`;

const routesIn = (host, selector) =>
  ["-4", "-6"]
    .flatMap((family) => JSON.parse(host.ip(`-j ${family} route show table all`)))
    .filter(selector)
    .map(({ dst }) => dst)
    .sort();

/** A member also registers the push group, as "(source, group)". */
const isPrefix = (eid) => !eid.startsWith("(");

const DAEMONS = [
  { name: "BIRD", start: startBird, site: ["10.1.0.0/24", "fd00:1::/64"] },
  { name: "FRR", start: startFrr, site: ["10.1.0.0/24"] },
];

test.for(DAEMONS)(
  "$name announces what the PxTR can reach, and has its neighbour's routes registered",
  async ({ name, start, site }, context) => {
    const lab = new Overlay(context);
    const xtr = lab.site(1);
    const pxtr = { router: lab.forwarding(lab.router("pxtr", 3)), eids: [] };
    const outside = lab.hostBehind(pxtr.router, "outside", ["203.0.113.", "2001:db8:e::"]);
    for (const family of ["-4", "-6"]) outside.ip(`${family} route delete default`);
    for (const address of ["10.9.0.2/32", "fd00:9::2/128"]) outside.ip(`address add ${address} dev lo`);
    pxtr.router.must("sh", "-ec", block("bash", "rule add"));
    const daemon = await start(context, pxtr.router, block(name.toLowerCase()));
    const neighbour = await startBird(context, outside, NEIGHBOUR);
    const quickProbes = { "rloc-probe": { interval: "500ms", timeout: "500ms" } };
    await lab.startSites([xtr, pxtr], "push", "ipv4", (each) =>
      each === pxtr
        ? { ...parse(block("yaml", "export-table")), ...quickProbes }
        : { tunnel: { routes: ["0.0.0.0/0", "::/0"], "use-petr": [pxtr.router.ipv4] } },
    );
    const learned = () => routesIn(outside, ({ protocol }) => protocol === "bird");
    const announced = (prefixes, step) =>
      expect
        .poll(async () => ({ step, daemon: await daemon.prefixes(), neighbour: learned() }))
        .toEqual({ step, daemon: prefixes, neighbour: prefixes });
    const reaches = (host, address) =>
      expect.poll(() => lab.ping(host, address, 1), { message: address }).toBe(1);

    await announced(site, "start");
    await reaches(outside, xtr.host.ipv4);
    await xtr.router.cli("eid", "add", "10.1.5.0/24", "-c", xtr.node.file);
    await announced([...site, "10.1.5.0/24"].sort(), "registered");
    await xtr.router.cli("eid", "remove", "10.1.5.0/24", "-c", xtr.node.file);
    await announced(site, "withdrawn");

    // Off the bridge, the port keeps its carrier and passes nothing.
    for (const [cut, mend] of [
      ["nomaster", "master underlay"],
      ["down", "up"],
    ]) {
      lab.switch.ip(`link set ${pxtr.router.ports.eth0} ${cut}`);
      await announced([], cut);
      lab.switch.ip(`link set ${pxtr.router.ports.eth0} ${mend}`);
      await announced(site, mend);
    }

    // The daemon now also writes an exported route into the import table, before those that must be registered.
    await daemon.copyExportsToImports();
    await expect.poll(() => routesIn(pxtr.router, ({ table }) => table === "101")).toEqual(site);
    const mappings = async () =>
      (await xtr.node.show("mappings"))
        .filter((mapping) => JSON.stringify(mapping.locators).includes(pxtr.router.ipv4))
        .map(({ eid }) => eid)
        .filter(isPrefix)
        .sort();
    await neighbour.ask('enable "own*"');
    await expect.poll(mappings).toEqual(["10.9.0.0/24", "fd00:9::/64"]);
    expect((await pxtr.node.show("eids")).filter(({ kind }) => kind === "imported")).toHaveLength(2);
    await reaches(xtr.host, "10.9.0.2");
    if (site.includes("fd00:1::/64")) await reaches(xtr.host, "fd00:9::2");
    expect(routesIn(pxtr.router, ({ table }) => table === "100")).toEqual(xtr.eids);
    await neighbour.ask('disable "own*"');
    await expect.poll(mappings).toEqual([]);

    await xtr.router.cli("eid", "add", "10.1.6.0/24", "-c", xtr.node.file);
    await announced([...site, "10.1.6.0/24"].sort(), "before the end");
    await pxtr.node.end("SIGKILL");
    await daemon.afterNodeEnds?.();
    await announced([], "killed");
    // The daemon must not bring back a prefix that was withdrawn while the node was away.
    await xtr.router.cli("eid", "remove", "10.1.6.0/24", "-c", xtr.node.file);
    await lab.run(pxtr.node.file, pxtr.router.ipv4, pxtr.router.prefix);
    await announced(site, "restarted");
  },
);

test("the guide's commands for the lab with BGP work", async (context) => {
  const name = new NamespaceLab(context).switch.namespace.replace("-switch", "guide");
  onTestFinished(() => cli("lab", "down", "--name", name));
  const script = block("bash", "--bgp")
    .replace(/lab (up|shell|down)/g, `$& --name ${name}`)
    .replace("/lisp-lab", `/${name}`)
    .replace(/^lisp-decent/gm, '"$@"');
  const env = { PATH: `${process.env.PATH}:${dirname(need(context, "birdc"))}` };
  const { status, stdout, stderr } = await execute(["bash", "-ec", script, "bash", ...COMMAND], { env });
  expect(status, stderr).toBe(0);
  expect(stdout).toMatch(/dev lisp0.*3 received.*10\.2\.0\.0\/24 via 203\.0\.113\.1 .*The lab is gone/s);
});
