import { mkdtempSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { stringify } from "yaml";
import { ask } from "../../admin/control-socket.ts";
import type { Request } from "../../admin/requests.ts";
import { COMMAND, Machine, Server, until } from "../../bench/lab.ts";
import { holdsWithin } from "../../cli/lab/wait.ts";
import { errorCode, errorMessage } from "../../host/errors.ts";
import type { Findings } from "./findings.ts";

const PROBE = ["--expose-gc", "--import", new URL("./heap-probe.js", import.meta.url).href];
const EXIT_DELAY = 2000;

interface Counter {
  readonly name: string;
  readonly count: number;
  readonly detail?: string;
}

/** Bytes. */
export interface Memory {
  readonly heap: number;
  readonly resident: number;
}

/** One `lisp-decent run` in a namespace of its own. Its state directory outlives each process. */
export class Router {
  readonly address: string;
  private readonly machine: Machine;
  private readonly directory = mkdtempSync(join(process.env.BENCH_DIRECTORY ?? "", "node-"));
  private readonly file = join(this.directory, "node.yaml");
  private server: Server | undefined;
  private settings: object = {};

  constructor(
    readonly name: string,
    host: number,
    private readonly findings: Findings,
  ) {
    this.machine = new Machine("0", host - 1);
    this.address = this.machine.address;
  }

  /** Whether it has started, and has not been killed since. */
  get isUp(): boolean {
    return this.server?.output.includes('"msg":"ready"') ?? false;
  }

  configure(settings: object): void {
    this.settings = { ...this.settings, ...settings };
    writeFileSync(this.file, stringify({ rloc: this.address, ...this.settings }));
  }

  start(): void {
    const command = [...COMMAND.toSpliced(1, 0, ...PROBE), "run", "-c", this.file];
    this.server = new Server(this.address, this.directory, [
      "ip",
      "netns",
      "exec",
      this.machine.name,
      ...command,
    ]);
  }

  async ready(): Promise<void> {
    await until(`${this.name} is ready`, () => this.isUp || this.hasExited());
  }

  async kill(): Promise<void> {
    await this.inspect();
    const { server } = this;
    this.server = undefined;
    await server?.kill();
  }

  /** Changes the file and sends SIGHUP. A node that is down is passed over. */
  async reload(changes: object): Promise<void> {
    const { server } = this;
    if (!server || !this.isUp) return;
    const seen = server.output.length;
    const outcome = (): string | undefined =>
      /"msg":"((?:not )?reloaded)/.exec(server.output.slice(seen))?.[1];
    this.configure(changes);
    server.signal("SIGHUP");
    await until(
      `${this.name} has reloaded`,
      () => Boolean(outcome()) || this.server !== server || this.hasExited(),
    );
    if (outcome() === "reloaded") this.findings.count("reloads");
    else if (outcome()) throw new Error(`${this.name} refuses its file:\n${server.output.slice(seen)}`);
  }

  async ask<Row>(request: Request): Promise<Row[]> {
    const rows: Row[] = [];
    for await (const row of ask<Row>(join(this.directory, "node.state"), request)) rows.push(row);
    return rows;
  }

  /** Counters die with the process, so this also comes before each kill. */
  async inspect(): Promise<void> {
    if (this.hasExited()) return;
    const { isUp } = this;
    const request = { command: "show", topic: "counters" } as const;
    const counters = await this.ask<Counter>(request).catch(async (error: unknown): Promise<Counter[]> => {
      // One that is starting may have no socket yet, and that closes a moment before the process is gone.
      if (isUp && !(await holdsWithin(EXIT_DELAY, () => this.hasExited())))
        this.findings.violate("sound", `${this.name} does not give its counters: ${errorMessage(error)}`);
      return [];
    });
    const faults = counters.find(({ name }) => name === "internal-error");
    if (faults)
      this.findings.violate("sound", `${this.name} counts ${faults.count} internal-error: ${faults.detail}`);
  }

  /** After a full collection, so that garbage does not count. */
  async memory(): Promise<Memory | undefined> {
    const { server } = this;
    if (!server) return undefined;
    const seen = server.output.length;
    const heap = (): number => Number(/^heap (\d+)\n/m.exec(server.output.slice(seen))?.[1]);
    server.signal("SIGUSR2");
    await until(`${this.name} reports its heap`, () => heap() > 0 || this.hasExited());
    return this.hasExited() ? undefined : { heap: heap(), resident: server.resident };
  }

  /** Reports a process that has ended unasked, once. */
  private hasExited(): boolean {
    try {
      if (!this.server) return true;
      // A process that has ended and is not yet reaped has no size.
      if (this.server.resident > 0) return false;
    } catch (error) {
      if (errorCode(error) !== "ENOENT" && errorCode(error) !== "ESRCH") throw error;
    }
    this.findings.violate("sound", `${this.name} has exited by itself:\n${this.server?.output.slice(-1500)}`);
    this.server = undefined;
    return true;
  }
}
