/** Servers in network namespaces. The benchmark has its own /var/run, so none of them outlives it. */
import { type ChildProcess, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { stringify } from "yaml";
import { ask } from "../admin/control-socket.ts";
import { ip } from "../cli/lab/namespaces.ts";
import { holdsWithin } from "../cli/lab/wait.ts";
import { oorCommand } from "../test/support/oor.ts";

export const COMMAND = [
  process.execPath,
  fileURLToPath(new URL("../../../dist/cli/main.js", import.meta.url)),
];
export const OOR = process.env.OOR_BINARY;
/** The benchmark itself is host 100 of the LAN, and the gateway of the others. */
export const CLIENT = "198.51.100.100";
const TICKS_PER_SECOND = 100;

const words = (text: string): string => ip(text.split(" "));

export async function until(what: string, condition: () => Promise<boolean> | boolean): Promise<void> {
  if (!(await holdsWithin(60_000, condition))) throw new Error(`gave up waiting until ${what}`);
}

export function makeLan(): void {
  execFileSync("mount", ["-t", "tmpfs", "none", "/var/run"]);
  words("link set lo up");
  words("link add lan up type bridge");
  words(`address add ${CLIENT}/24 dev lan`);
  writeFileSync("/proc/sys/net/ipv4/ip_forward", "1");
}

export class Server {
  static readonly running = new Set<Server>();
  output = "";
  private readonly child: ChildProcess;

  constructor(
    readonly address: string,
    readonly directory: string,
    [program = "", ...args]: readonly string[],
  ) {
    this.child = spawn(program, args, { stdio: ["ignore", "pipe", "pipe"] });
    for (const stream of [this.child.stdout, this.child.stderr])
      stream?.on("data", (chunk) => (this.output += chunk));
    Server.running.add(this);
  }

  /** Bytes. */
  get resident(): number {
    return Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${this.child.pid}/status`, "utf8"))?.[1]) * 1024;
  }

  /** Seconds on a core, in the program and in the kernel. */
  get cpu(): { user: number; system: number } {
    const fields = readFileSync(`/proc/${this.child.pid}/stat`, "utf8").split(") ")[1]?.split(" ") ?? [];
    return { user: Number(fields[11]) / TICKS_PER_SECOND, system: Number(fields[12]) / TICKS_PER_SECOND };
  }

  async show(topic: string): Promise<Record<string, unknown>[]> {
    const rows = [];
    const request = { command: "show", topic };
    for await (const row of ask<Record<string, unknown>>(join(this.directory, "node.state"), request))
      rows.push(row);
    return rows;
  }

  signal(signal: NodeJS.Signals): void {
    this.child.kill(signal);
  }

  async kill(signal: NodeJS.Signals = "SIGKILL"): Promise<void> {
    Server.running.delete(this);
    if (this.child.kill(signal)) await once(this.child, "close");
  }
}

/** A namespace on the LAN. What it starts runs on `cores`. */
export class Machine {
  private static count = 0;
  readonly address: string;
  readonly name = `m${++Machine.count}`;

  constructor(
    private readonly cores = "0",
    host = Machine.count % 90,
  ) {
    const { name } = this;
    this.address = `198.51.100.${host + 1}`;
    words(`netns add ${name}`);
    this.run("sh", "-c", "echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6");
    words(`link add ${name} type veth peer name eth0 netns ${name}`);
    words(`link set ${name} master lan up`);
    for (const step of ["link set lo up", `address add ${this.address}/24 dev eth0`, "link set eth0 up"])
      this.ip(step);
    this.ip(`route add default via ${CLIENT}`);
  }

  ip(text: string): string {
    return words(`-n ${this.name} ${text}`);
  }

  run(...command: string[]): string {
    return ip(["netns", "exec", this.name, "taskset", "-c", this.cores, ...command]);
  }

  start(command: (directory: string) => readonly string[]): Server {
    // Not under /var/run, which is in memory: saving state must cost what it does on a disk.
    const directory = mkdtempSync(join(process.env.BENCH_DIRECTORY ?? "", "server-"));
    const prefix = ["ip", "netns", "exec", this.name, "taskset", "-c", this.cores];
    return new Server(this.address, directory, [...prefix, ...command(directory)]);
  }

  async startNode(settings: object, environment: readonly string[] = []): Promise<Server> {
    const server = this.start((directory) => {
      writeFileSync(join(directory, "node.yaml"), stringify({ rloc: this.address, ...settings }));
      return ["env", ...environment, ...COMMAND, "run", "-c", join(directory, "node.yaml")];
    });
    await until("the node is ready", () => /"msg":"ready"|node\.yaml:/.test(server.output));
    if (!server.output.includes('"ready"')) throw new Error(server.output);
    return server;
  }

  async startOor(conf: string): Promise<Server> {
    // Its Map-Server crashes when a link changes state.
    await until("the link is up", () => / UP /.test(this.ip("-brief link show eth0")));
    return this.listening(
      this.start((directory) => {
        writeFileSync(join(directory, "oor.conf"), conf);
        return oorCommand(OOR, directory, "oor.conf");
      }),
    );
  }

  async listening(server: Server, port = 4342): Promise<Server> {
    await until(`port ${port} is open`, () => this.run("ss", "-lutn").includes(`:${port}`));
    return server;
  }

  remove(): void {
    words(`link delete ${this.name}`);
    words(`netns delete ${this.name}`);
  }
}

export async function killAll(): Promise<void> {
  for (const server of Server.running) await server.kill();
}
