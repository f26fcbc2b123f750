// Nodes with the user, the one capability and the read-only sysctls that the systemd unit gives them.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { expectTransfer, Overlay, SPACE } from "../support/overlay.ts";
import { jsonLines } from "../support/processes.ts";
import { allowedSystemCalls, confine, settingsOf, USER } from "../support/unit.ts";

const FAMILIES = ["ipv4", "ipv6"];
const OUTSIDE = ["203.0.113.", "2001:db8:e::"];

/** Two sites whose tunnels take everything, and a non-LISP host behind the first one's gateway. */
async function withGateway(context, more = {}, trace = false) {
  const lab = new Overlay(context);
  const [a, b] = [lab.site(1), lab.site(2)];
  const gateway = lab.forwarding(lab.router("gateway", 9));
  const outside = lab.hostBehind(gateway, "outside", OUTSIDE);
  for (const [index, family] of FAMILIES.entries()) {
    a.router.ip(`route add default via ${gateway[family]}`);
    gateway.ip(`route add ${a.eids[index]} via ${a.router[family]}`);
  }
  const traceFile = trace && join(lab.directory, "trace");
  confine(lab, a.router, traceFile);
  confine(lab, b.router);
  const tunnel = { routes: ["0.0.0.0/0", "::/0"], "native-interface": "eth0" };
  await lab.startSites([a, b], "push", "ipv4", ({ router }) => ({
    rloc: [router.ipv4, router.ipv6],
    tunnel,
    ...more,
  }));
  return { lab, a, b, outside, traceFile };
}

test("with CAP_NET_ADMIN alone a node encapsulates and forwards natively, and root can ask it", async (context) => {
  const { lab, a, b, outside } = await withGateway(context);
  const status = readFileSync(`/proc/${a.node.pid}/status`, "utf8");
  for (const set of ["Eff", "Prm", "Bnd", "Amb"]) expect(status).toContain(`Cap${set}:\t0000000000001000`);
  expect(status).toMatch(new RegExp(`Uid:(\t${USER}){4}.*NoNewPrivs:\t1`, "s"));
  for (const family of FAMILIES) {
    for (const far of [b.host, outside]) {
      expect(await lab.ping(a.host, far[family])).toBe(5);
      await expectTransfer(a.host, far, family, 5);
    }
    // The router's own packets, from an address that is no EID.
    expect(await lab.ping(a.router, outside[family], 5, "-I", a.router[family])).toBe(5);
  }
  const { stdout } = await a.router.cli("show", "-c", a.node.file, "--json");
  expect(jsonLines(stdout)).toMatchObject([{ tunnels: ["lisp0"], members: 2 }]);
});

test("it reads a file that root owns again, and changes its routes", async (context) => {
  const { lab, a, b } = await withGateway(context);
  writeFileSync(a.node.file, readFileSync(a.node.file, "utf8").replace("0.0.0.0/0", "10.0.0.0/8"));
  expect(await a.router.cli("reload", "-c", a.node.file)).toMatchObject({ status: 0 });
  expect(a.router.ip("route show dev lisp0").match(/^\S+/gm)).toEqual(["10.0.0.0/8"]);
  expect(await lab.ping(a.host, b.host.ipv4)).toBe(5);
});

test("a PxTR needs no more", async (context) => {
  const lab = new Overlay(context);
  const [a, proxy] = [lab.site(1), { router: lab.forwarding(lab.router("pxtr", 3)), eids: [] }];
  const outside = lab.hostBehind(proxy.router, "outside", OUTSIDE);
  for (const { router } of [a, proxy]) confine(lab, router);
  await lab.startSites([a, proxy], "push", "ipv4", (site) => ({
    tunnel:
      site === proxy
        ? { routes: SPACE, pitr: true, petr: true }
        : { routes: ["0.0.0.0/0", "::/0"], "use-petr": [proxy.router.ipv4] },
  }));
  for (const family of FAMILIES)
    expect([await lab.ping(outside, a.host[family]), await lab.ping(a.host, outside[family])]).toEqual([
      5, 5,
    ]);
});

test.for([
  ["ipv4", "233.252.1.1"],
  ["ipv6", "ff05::4342"],
])("members with no seeds meet by %s underlay multicast", async ([family, group], context) => {
  const lab = new Overlay(context);
  const sites = [lab.site(1), lab.site(2)];
  for (const { router } of sites) confine(lab, router);
  const decent = { mode: "push", group, key: "group-secret", interface: "eth0" };
  await lab.startSites(sites, "push", family, () => ({ decent }));
  expect(await lab.ping(sites[0].host, sites[1].host[family])).toBe(5);
});

test("a run makes no system call and opens no kind of socket that the unit forbids", async (context) => {
  const companions = { scsp: { key: "sync-secret" }, dncp: { key: "agree-secret" }, http: "127.0.0.1:8342" };
  const { lab, a, b, outside, traceFile } = await withGateway(context, companions, true);
  for (const far of [b.host, outside])
    for (const family of FAMILIES) await expect.poll(() => lab.ping(a.host, far[family], 2)).toBe(2);
  expect((await a.router.cli("doctor", "-c", a.node.file)).stdout).not.toBe("");
  expect(await a.router.cli("reload", "-c", a.node.file)).toMatchObject({ status: 0 });
  expect(await a.node.end()).toBe(0);

  const whole = readFileSync(traceFile, "utf8");
  // What comes before the node's own execve is setpriv's, whose work systemd does before it loads the filter.
  const trace = whole.slice([...whole.matchAll(/ execve\((?!"[^"]*nft")/g)].at(-1).index);
  const calls = [...new Set(trace.match(/(?<=^\d+ +)\w+(?=\()/gm))];
  const allowed = allowedSystemCalls(context);
  expect(calls).toEqual(expect.arrayContaining(["recvmmsg", "ioctl", "fsync", "exit_group"]));
  expect(calls.filter((call) => !allowed.has(call))).toEqual([]);
  const families = new Set(trace.match(/(?<= socket(pair)?\()\w+/g));
  expect([...families].sort()).toEqual(settingsOf("RestrictAddressFamilies")[0].split(" "));
  const written = [...trace.matchAll(/"([^"]+)", O_(?:WRONLY|RDWR)/g)].map(([, path]) => path);
  const state = a.node.file.replace(/yaml$/, "state/");
  expect(new Set(written.filter((path) => !path.startsWith(state)))).toEqual(new Set(["/dev/net/tun"]));
});
