/** Memory and stalls: an idle node, and one with a million mappings. */
import { spawn } from "node:child_process";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { mapServerConf } from "../test/support/oor.ts";
import { CONTROL_PORT } from "../wire/ip.ts";
import { play } from "./generator.ts";
import { CLIENT, COMMAND, Machine, OOR, type Server, until } from "./lab.ts";
import { Report, ROUNDS } from "./report.ts";
import { lookups, registrations } from "./scripts.ts";
import { mapServer } from "./serving.ts";
import { dense, SPACE } from "./tables.ts";

const IDLE_SECONDS = 10;
const LIFETIME = 15;

export async function idle(): Promise<void> {
  const report = new Report("An idle push member");
  const machine = new Machine();
  const decent = { mode: "push", group: "233.252.1.1", key: "group-secret" };
  const kinds = Object.entries({ "no tunnel": {}, "a tunnel": { tunnel: { routes: ["10.0.0.0/8"] } } });
  for (const [name, more] of Array.from({ length: ROUNDS }, () => kinds).flat()) {
    const start = performance.now();
    const server = await machine.startNode({ ...mapServer(false), eids: ["10.1.0.0/24"], decent, ...more });
    const ready = performance.now() - start;
    const before = server.cpu;
    await sleep(IDLE_SECONDS * 1000);
    const busy = server.cpu.user + server.cpu.system - before.user - before.system;
    report.add(name, {
      "ready ms": ready,
      "resident MB": server.resident / 1e6,
      "% of a core": (busy / IDLE_SECONDS) * 100,
    });
    await server.kill();
  }
  machine.remove();
  report.print();
}

/** The longest wait for a Map-Reply while `work` goes on, with one request in flight. */
async function stallDuring(server: Server, work: Promise<void>): Promise<number> {
  const [request = ""] = lookups(dense(1), 1).messages;
  const socket = createSocket("udp4").bind(CONTROL_PORT, CLIENT);
  let [working, stall] = [true, 0];
  const finished = work.finally(() => (working = false));
  while (working) {
    const start = performance.now();
    socket.send(request, CONTROL_PORT, server.address);
    await once(socket, "message", { signal: AbortSignal.timeout(5000) });
    stall = Math.max(stall, performance.now() - start);
    await sleep(1);
  }
  await once(socket.close(), "close");
  await finished;
  return stall;
}

async function list(server: Server, count: number): Promise<void> {
  const show = [...COMMAND, "show", "mappings", "--json", "-c", join(server.directory, "node.yaml")];
  const child = spawn("nice", ["sh", "-c", '"$@" | wc -l', "sh", ...show], {
    stdio: ["ignore", "pipe", "inherit"],
  });
  const [lines] = await once(child.stdout, "data");
  if (Number(lines) !== count) throw new Error(`show mappings gave ${Number(lines)} lines`);
}

export async function million(): Promise<void> {
  const report = new Report("1,000,000 mappings");
  const machine = new Machine();
  const table = dense(1_000_000);
  const load = registrations(table, { hash: "sha1", perMessage: 10 });
  const shorten = registrations(table, { hash: "sha1", perMessage: 10, lifetime: LIFETIME });
  for (let round = 0; round < ROUNDS; round++) {
    const server = await machine.startNode(mapServer(true));
    const empty = server.resident;
    const loading = play(server, load).stall;
    const memory = (server.resident - empty) / table.size;
    const refreshing = play(server, load).stall;
    const listing = await stallDuring(server, list(server, table.size));
    // Stopped for their lifetime, the node finds them all due at once.
    play(server, shorten);
    server.signal("SIGSTOP");
    await sleep(LIFETIME * 1000);
    server.signal("SIGCONT");
    const expiring = await stallDuring(
      server,
      until("all have expired", async () => (await server.show("status"))[0]?.mappings === 0),
    );
    report.add("lisp-decent", {
      "bytes each": memory,
      "stall ms: loading": loading,
      refreshing,
      listing,
      expiring,
    });
    await server.kill();
    if (!OOR) continue;
    const peer = await machine.startOor(mapServerConf("eth0", SPACE));
    const peerEmpty = peer.resident;
    const { stall } = play(peer, load);
    report.add("Open Overlay Router", {
      "bytes each": (peer.resident - peerEmpty) / table.size,
      "stall ms: loading": stall,
    });
    await peer.kill();
  }
  machine.remove();
  report.print();
}
