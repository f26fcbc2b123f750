/** Map-Requests and Map-Registers a second, with the server on one core and the load on another. */
import { fileURLToPath } from "node:url";
import { mapServerConf } from "../test/support/oor.ts";
import { KEY } from "../test/support/peer.ts";
import { play, type Run, type Script } from "./generator.ts";
import { Machine, OOR, type Server } from "./lab.ts";
import { Report, ROUNDS } from "./report.ts";
import { echoes, lookups, protectedLookups, registrations } from "./scripts.ts";
import { dense, MIXED_IPV4, MIXED_IPV6, SPACE, type Table } from "./tables.ts";

const SEC_KEY = "lookup-secret";

export function mapServer(legacy: boolean): object {
  return {
    sites: [{ name: "bench", key: KEY, legacy, prefixes: SPACE }],
    limits: { "per-source-rate": "off" },
  };
}

const figures = ({ rate, user, system }: Run): Record<string, number> => ({
  "a second": rate,
  "user µs": user,
  "kernel µs": system,
});

type Start = (machine: Machine) => Promise<Server>;

const SERVERS: Readonly<Record<string, Start>> = {
  "lisp-decent": (machine) => machine.startNode(mapServer(true)),
  ...(OOR && { "Open Overlay Router": (machine) => machine.startOor(mapServerConf("eth0", SPACE)) }),
};

function workOn(table: Table, perMessage = 1): { table: Table; load: Script; ask: Script } {
  return { table, load: registrations(table, { hash: "sha1", perMessage }), ask: lookups(table, 400_000) };
}

export async function lookupRates(): Promise<void> {
  const report = new Report("Map-Requests");
  const machine = new Machine();
  const usual = workOn(dense(100_000));
  const measure = async (name: string, start: Start, { table, load, ask } = usual): Promise<void> => {
    const server = await start(machine);
    play(server, load);
    // The first requests also pay for compiling.
    play(server, { ...ask, messages: ask.messages.slice(0, 50_000) });
    report.add(`${name}, ${table.name}`, figures(play(server, ask)));
    await server.kill();
  };
  const works = [usual, workOn(MIXED_IPV4), workOn(MIXED_IPV6)];
  const large = workOn(dense(1_000_000), 10);
  const signed = { ...usual, ask: protectedLookups(usual.ask, 100_000, SEC_KEY) };
  const echo = [process.execPath, fileURLToPath(new URL("echo.js", import.meta.url)), machine.address];
  for (let round = 0; round < ROUNDS; round++) {
    const server = await machine.listening(machine.start(() => echo));
    report.add("An echo on the same transport", figures(play(server, echoes(usual.ask))));
    await server.kill();
    await measure("lisp-decent", (each) => each.startNode(mapServer(true)), large);
    for (const work of works)
      for (const [name, start] of Object.entries(SERVERS)) await measure(name, start, work);
    await measure(
      "lisp-decent with LISP-SEC",
      (each) => each.startNode({ ...mapServer(true), "lisp-sec": { key: SEC_KEY } }),
      signed,
    );
    await measure("lisp-decent on dgram", (each) =>
      each.startNode(mapServer(true), ["LISP_DECENT_TRANSPORT=dgram"]),
    );
  }
  machine.remove();
  report.print();
}

export async function registerRates(): Promise<void> {
  const report = new Report("Map-Registers");
  const machine = new Machine();
  const table = dense(100_000);
  const sha1 = registrations(table, { hash: "sha1", perMessage: 1 });
  const sha256 = registrations(table, { hash: "sha256", perMessage: 1 });
  for (let round = 0; round < ROUNDS; round++) {
    for (const [name, start] of Object.entries(SERVERS)) {
      const server = await start(machine);
      report.add(`${name}, SHA-1, new`, figures(play(server, sha1)));
      report.add(`${name}, SHA-1, refreshed`, figures(play(server, sha1)));
      await server.kill();
    }
    const server = await machine.startNode(mapServer(false));
    report.add("lisp-decent, SHA-256, nonces saved", figures(play(server, sha256)));
    await server.kill();
  }
  machine.remove();
  report.print();
}
