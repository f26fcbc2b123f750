/** NERD at scale, through the commands: IPv6 /64s of two locators, from a CSV file in scattered order. */
import { execFileSync } from "node:child_process";
import { appendFileSync, mkdtempSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { stringify } from "yaml";
import { query } from "../cli/commands/lig.ts";
import { holdsWithin } from "../cli/lab/wait.ts";
import { parseEid } from "../wire/eid-text.ts";
import { CONTROL_PORT, parseEndpoint } from "../wire/ip.ts";
import { COMMAND, Server, until } from "./lab.ts";
import { Report, ROUNDS } from "./report.ts";

const NAME = "nerd.example.net";
const ADDRESS = "127.0.0.1";
const SIZES = (process.env.BENCH_NERD_ENTRIES ?? "1e6,1e7").split(",").map(Number);
const PINNED = ["taskset", "-c", "0", ...COMMAND];
const PATIENCE = 1_800_000;

function writeCsv(path: string, entries: number): void {
  writeFileSync(path, "eid,rloc,priority,weight\n");
  const groups = Array.from({ length: 0x10000 }, (_, n) => n.toString(16));
  for (let first = 0; first < entries; first += 10_000) {
    let text = "";
    for (let n = first; n < Math.min(entries, first + 10_000); n++) {
      // An odd multiplier gives each n a number of its own.
      const scattered = Math.imul(n, 0x9e3779b1) >>> 0;
      const bits = `${groups[scattered >>> 16]}:${groups[scattered & 0xffff]}`;
      text += `2001:db8:${bits}::/64,3fff:1:${bits}::1,1,50\n2001:db8:${bits}::/64,3fff:2:${bits}::1,1,50\n`;
    }
    appendFileSync(path, text);
  }
}

/** Returns the seconds that a `nerd` command takes. */
function run(cwd: string, words: string): number {
  const start = performance.now();
  execFileSync("taskset", [...PINNED.slice(1), "nerd", ...words.split(" ")], { cwd, stdio: "pipe" });
  return (performance.now() - start) / 1000;
}

/** Restarts a router that has the database on disk, and sends it Map-Requests until that is in use. */
async function restart(
  directory: string,
  entries: number,
  megabytes: number,
): Promise<Record<string, number>> {
  const node = new Server(ADDRESS, directory, [...PINNED, "run", "-c", join(directory, "node.yaml")]);
  await until("the node answers", async () => (await node.show("nerd").catch(() => [])).length > 0);
  const start = performance.now();
  const waits: number[] = [];
  const [eid, resolver] = [parseEid("10.0.0.1"), parseEndpoint(ADDRESS, CONTROL_PORT)];
  while (!node.output.includes('"msg":"ready"')) {
    waits.push((await query(eid, resolver, { count: 1 })).rtt ?? 0);
    await sleep(5);
  }
  const seconds = (performance.now() - start) / 1000;
  if ((await node.show("nerd"))[0]?.entries !== entries) throw new Error(node.output);
  const resident = node.resident / 1e6;
  await node.kill();
  return {
    "verify and load s": seconds,
    "MB/s": megabytes / seconds,
    "resident MB": resident,
    "median reply ms": waits.sort((a, b) => a - b)[waits.length >> 1] ?? 0,
    "slowest ms": waits.at(-1) ?? 0,
  };
}

/** Lets a router fetch the database. Returns its resident megabytes after that. */
async function bootstrap(directory: string): Promise<number> {
  const server = new Server(ADDRESS, directory, [...COMMAND, "nerd", "serve", join(directory, "www")]);
  await until("the database is served", () => server.output.includes("serving"));
  const database = {
    name: NAME,
    sources: `http://${ADDRESS}:8343/`,
    anchor: "ca.pem",
    "max-megabytes": 20_000,
  };
  writeFileSync(join(directory, "node.yaml"), stringify({ rloc: ADDRESS, nerd: { databases: [database] } }));
  const node = new Server(ADDRESS, directory, [...PINNED, "run", "-c", join(directory, "node.yaml")]);
  if (!(await holdsWithin(PATIENCE, () => node.output.includes("installed")))) throw new Error(node.output);
  const resident = node.resident / 1e6;
  await Promise.all([node.kill(), server.kill()]);
  return resident;
}

export async function nerd(): Promise<void> {
  const report = new Report("NERD entries");
  for (const entries of SIZES) {
    const directory = mkdtempSync(join(process.env.BENCH_DIRECTORY ?? "", "nerd-"));
    const row = entries.toLocaleString("en");
    writeCsv(join(directory, "in.csv"), entries);
    run(directory, `authority --name ${NAME} -o .`);
    const build = run(
      directory,
      `build in.csv --name ${NAME} --db-version 1 --cert signer.pem --key signer.key -o db`,
    );
    const megabytes = statSync(join(directory, "db")).size / 1e6;
    rmSync(join(directory, "in.csv"));
    report.add(row, {
      "file MB": megabytes,
      "build s": build,
      "verify s": run(directory, "verify db --anchor ca.pem"),
    });
    run(directory, "publish db -o www");
    report.add(row, { "resident MB, fetched": await bootstrap(directory) });
    for (let round = 0; round < ROUNDS; round++)
      report.add(row, await restart(directory, entries, megabytes));
    rmSync(directory, { recursive: true });
  }
  report.print();
}
