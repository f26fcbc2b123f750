/** One TCP stream between two hosts, each behind an xTR. Everything shares the two cores. */
import { xtrConf } from "../test/support/oor.ts";
import { killAll, Machine, OOR, type Server, until } from "./lab.ts";
import { Report, ROUNDS } from "./report.ts";
import { mapServer } from "./serving.ts";

const CORES = "0,1";
const SECONDS = 4;

type StartXtr = (router: Machine, eid: string, server: string) => Promise<Server>;

const XTRS: Readonly<Record<string, StartXtr>> = {
  "lisp-decent": (router, eid, server) =>
    router.startNode({
      ...mapServer(true),
      eids: [eid],
      "map-servers": [server],
      tunnel: { routes: ["10.0.0.0/8"] },
    }),
  ...(OOR && {
    "Open Overlay Router": (router, eid, server) => router.startOor(xtrConf(router.address, [eid], server)),
  }),
};

/** A router with 10.n.0.1, and a host with 10.n.0.2 behind it. */
export async function makeSite(n: number): Promise<[host: Machine, router: Machine]> {
  const [host, router] = [new Machine(CORES), new Machine(CORES)];
  host.ip("link set eth0 down");
  router.run("sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward");
  router.ip(`link add site type veth peer name site netns ${host.name}`);
  for (const [index, machine] of [router, host].entries()) {
    machine.ip(`address add 10.${n}.0.${index + 1}/24 dev site`);
    machine.ip("link set site up");
  }
  host.ip(`route add default via 10.${n}.0.1`);
  await until("the site's link is up", () => / UP /.test(router.ip("-brief link show site")));
  return [host, router];
}

export async function tunnel(): Promise<void> {
  const report = new Report("TCP through two xTRs");
  for (let round = 0; round < ROUNDS; round++) {
    for (const [name, start] of Object.entries(XTRS)) {
      const middle = new Machine(CORES);
      const server = await middle.startNode(mapServer(true));
      const [sender, left] = await makeSite(1);
      await start(left, "10.1.0.0/24", server.address);
      const [receiver, right] = await makeSite(2);
      await start(right, "10.2.0.0/24", server.address);
      await until("both have registered", async () => (await server.show("mappings")).length === 2);
      await receiver.listening(
        receiver.start(() => ["iperf3", "--server"]),
        5201,
      );
      sender.run("ping", "-c", "3", "-i", "0.2", "-w", "20", "10.2.0.2");
      const { end } = JSON.parse(
        sender.run("iperf3", "--json", "-c", "10.2.0.2", "-t", String(SECONDS), "--omit", "1"),
      );
      report.add(name, { "Mbit/s": end.sum_received.bits_per_second / 1e6 });
      await killAll();
      for (const machine of [middle, sender, left, receiver, right]) machine.remove();
    }
  }
  report.print();
}
