/** SCSP: how soon a change spreads and a restarted server has caught up, and what that costs lookups. */
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { Sim } from "../test/support/sim.ts";
import { CONTROL_PORT } from "../wire/ip.ts";
import { play, type Script } from "./generator.ts";
import { CLIENT, killAll, Machine, type Server, until } from "./lab.ts";
import { Report, ROUNDS } from "./report.ts";
import { lookups, registrations } from "./scripts.ts";
import { mapServer } from "./serving.ts";
import { dense } from "./tables.ts";

const TABLE = dense(100_000);
const SIMULATED_DELAY = 25;

const settings = (...peers: string[]): object => ({
  ...mapServer(false),
  scsp: { key: "sync-secret", peers },
});

const isAligned = (rows: readonly Record<string, unknown>[]): boolean =>
  rows.every(({ alignment, queued }) => alignment === "aligned" && queued === 0);

/** Throws at an answer that is not the right one. Silence is allowed. */
function checker(script: Script): (answer: Buffer) => void {
  return (answer) => {
    if (!script.isRight(answer.readUInt32BE(8), answer))
      throw new Error(`a wrong answer: ${answer.toString("hex")}`);
  };
}

/** Asks `address` every millisecond until `work` is done. */
async function askDuring<T>(address: string, script: Script, work: Promise<T>): Promise<T> {
  const socket = createSocket("udp4").on("message", checker(script)).bind(CONTROL_PORT, CLIENT);
  let next = 0;
  const timer = setInterval(() => socket.send(script.messages[next++] ?? "", CONTROL_PORT, address), 1);
  const result = await work.finally(() => clearInterval(timer));
  await once(socket.close(), "close");
  return result;
}

async function acrossLine(machines: readonly Machine[]): Promise<number> {
  const servers: Server[] = [];
  for (const [index, machine] of machines.entries())
    servers.push(
      await machine.startNode(settings(...[index - 1, index + 1].flatMap((n) => machines[n]?.address ?? []))),
    );
  for (const server of servers)
    await until("the line is aligned", async () => isAligned(await server.show("sync")));
  const [question, socket] = [lookups(dense(1), 1), createSocket("udp4").bind(CONTROL_PORT, CLIENT)];
  const [register = ""] = registrations(dense(1), { hash: "sha256", perMessage: 1 }).messages;
  let arrived: number | undefined;
  socket.on("message", (answer) => {
    if (question.isRight(0, answer)) arrived ??= performance.now();
  });
  const start = performance.now();
  socket.send(register, CONTROL_PORT, machines[0]?.address);
  for (; arrived === undefined && performance.now() < start + 10_000; await sleep(1))
    socket.send(question.messages[0] ?? "", CONTROL_PORT, machines.at(-1)?.address);
  await once(socket.close(), "close");
  await killAll();
  if (arrived === undefined) throw new Error("the registration did not cross the line");
  return arrived - start;
}

function simulatedRestart(load: Script, ask: Script): number {
  const sim = new Sim();
  const [first, second] = ["198.51.100.1", "198.51.100.2"];
  const start = (rloc: string, peer: string) => sim.start({ rloc, ...settings(peer) });
  const client = sim.peer(CLIENT);
  start(first, second);
  for (const message of load.messages) client.send(first, message);
  sim.run(100);
  sim.delay = SIMULATED_DELAY;
  client.onMessage = (_: unknown, { bytes }: { bytes: Uint8Array }) => checker(ask)(Buffer.from(bytes));
  const [node, began] = [start(second, first), sim.time.now];
  let next = 0;
  const caughtUp = (): boolean => {
    client.send(second, ask.messages[next++]);
    return node.system.store.size("registered") === TABLE.size;
  };
  sim.until(caughtUp, 120_000, 5);
  return (sim.time.now - began) / 1000;
}

export async function sync(): Promise<void> {
  const report = new Report("SCSP");
  const [near, far, middle] = [new Machine("0"), new Machine("1"), new Machine("0,1")];
  const load = registrations(TABLE, { hash: "sha256", perMessage: 10 });
  const ask = lookups(TABLE, 400_000);
  const rateOf = (server: Server): Record<string, number> => {
    play(server, { ...ask, messages: ask.messages.slice(0, 50_000) });
    return { "lookups a second": play(server, ask).rate };
  };
  for (let round = 0; round < ROUNDS; round++) {
    report.add("A registration crosses a line of three", {
      seconds: (await acrossLine([near, middle, far])) / 1000,
    });
    const alone = await near.startNode(mapServer(false));
    play(alone, load);
    report.add(`${TABLE.name}, without SCSP`, rateOf(alone));
    await alone.kill();

    const [doomed, other] = [
      await near.startNode(settings(far.address)),
      await far.startNode(settings(near.address)),
    ];
    play(doomed, load);
    await until(
      "the peer has the table",
      async () => (await other.show("status"))[0]?.mappings === TABLE.size,
    );
    await doomed.kill();
    const start = performance.now();
    const restart = async (): Promise<Server> => {
      const server = await near.startNode(settings(far.address));
      await until("it has caught up", async () => (await server.show("status"))[0]?.mappings === TABLE.size);
      return server;
    };
    const restarted = await askDuring(near.address, ask, restart());
    report.add("Started empty until it holds them all", { seconds: (performance.now() - start) / 1000 });
    await until("all is quiet", async () => isAligned(await other.show("sync")));
    report.add(`${TABLE.name}, with SCSP`, rateOf(restarted));
    await killAll();
  }
  report.add(`The same start, simulated at ${2 * SIMULATED_DELAY} ms round trip`, {
    seconds: simulatedRestart(load, ask),
  });
  for (const machine of [near, far, middle]) machine.remove();
  report.print();
}
