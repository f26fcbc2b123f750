/** Each of two routers is restarted in turn, while a host behind one pings a host behind the other. */
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { serveZone } from "../cli/lab/dns-server.ts";
import { parseIp } from "../wire/ip.ts";
import { CLIENT, COMMAND, killAll, type Machine, type Server, until } from "./lab.ts";
import { Report } from "./report.ts";
import { makeSite } from "./tunnel.ts";

const RESTARTS = 10;
const PINGS_PER_SECOND = 100;
/** At 0.01 or more, ping rounds its wait up to the kernel's ticks, and sends too few. */
const PING_INTERVAL = "0.009";
/** Of unbroken traffic before the next restart. */
const SETTLE = 1500;

const COMMON = {
  sites: [{ name: "main", key: "site-key-for-the-benchmark", prefixes: ["10.0.0.0/8"] }],
  "lisp-sec": { key: "lookup-key-for-the-benchmark" },
  tunnel: { routes: ["10.0.0.0/8"] },
};

interface Reply {
  readonly time: number;
  readonly sequence: number;
}

function repliesOf(ping: Server): Reply[] {
  const lines = [...ping.output.matchAll(/^\[([\d.]+)\].* icmp_seq=(\d+) ttl/gm)];
  return lines.map(([, time, sequence]) => ({ time: Number(time), sequence: Number(sequence) }));
}

async function restart(
  router: Machine,
  node: Server,
  directory: string,
  signal: NodeJS.Signals,
): Promise<Server> {
  await node.kill(signal);
  const next = router.start(() => [...COMMAND, "run", "-c", join(directory, "node.yaml")]);
  await until("the node is ready", () => next.output.includes('"msg":"ready"'));
  return next;
}

/** The longest silence in seconds and the pings lost, from the last reply before `action` until traffic flows again. */
async function outage(ping: Server, action: () => Promise<void>): Promise<{ seconds: number; lost: number }> {
  const first = repliesOf(ping).length - 1;
  await action();
  const count = repliesOf(ping).length;
  await until("pings are answered", () => repliesOf(ping).length > count);
  await pause(SETTLE);
  const replies = repliesOf(ping).slice(first);
  const times = [...replies.map(({ time }) => time), Date.now() / 1000];
  const sequences = replies.map(({ sequence }) => sequence);
  return {
    seconds: Math.max(...times.slice(1).map((time, index) => time - (times[index] ?? time))),
    lost: Math.max(...sequences) - Math.min(...sequences) + 1 - new Set(sequences).size,
  };
}

async function measure(report: Report, mode: string): Promise<void> {
  const sites = [await makeSite(1), await makeSite(2)];
  const routers = sites.map(([, router]) => router);
  // In pull mode the two routers are the Map-Servers, of one set each.
  const zone = new Map(routers.map(({ address }, index) => [`${index}.ms.test`, [parseIp(address)]]));
  const dns = await serveZone(parseIp(CLIENT), zone);
  const pull = {
    domain: "ms.test",
    modulus: 2,
    "lookup-lengths": { "10.0.0.0/8": 24 },
    "dns-servers": [`${CLIENT}:${dns.endpoint.port}`],
  };
  const push = (index: number): object => ({
    group: "233.252.1.1",
    key: "group-key-for-the-benchmark",
    seeds: routers.slice(0, index).map(({ address }) => address),
  });
  const ends = [];
  for (const [index, router] of routers.entries()) {
    const decent = { mode, ...(mode === "pull" ? pull : push(index)) };
    const node = await router.startNode({ ...COMMON, eids: [`10.${index + 1}.0.0/24`], decent });
    ends.push({ router, node, directory: node.directory });
  }
  const ping = sites[0]?.[0].start(() => ["ping", "-nD", "-i", PING_INTERVAL, "-c", "90000", "10.2.0.2"]);
  if (!ping) return;
  await until("pings are answered", () => repliesOf(ping).length > PINGS_PER_SECOND);
  for (const signal of ["SIGTERM", "SIGKILL"] as const) {
    for (const [index, end] of ends.entries()) {
      const outages = [];
      for (let round = 0; round < RESTARTS; round++)
        outages.push(
          await outage(ping, async () => {
            end.node = await restart(end.router, end.node, end.directory, signal);
          }),
        );
      const row = `${mode}, ${signal}, router ${index + 1}`;
      for (const { seconds } of outages) report.add(row, { "median gap, s": seconds });
      report.add(row, {
        "longest gap, s": Math.max(...outages.map(({ seconds }) => seconds)),
        "most pings lost": Math.max(...outages.map(({ lost }) => lost)),
      });
    }
  }
  await killAll();
  await dns.close();
  for (const machine of sites.flat()) machine.remove();
}

export async function restarts(): Promise<void> {
  const report = new Report(`${RESTARTS} restarts under ${PINGS_PER_SECOND} pings a second`);
  for (const mode of ["push", "pull"]) await measure(report, mode);
  report.print();
}
