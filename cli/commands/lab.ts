import { spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import {
  appendFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmdirSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { stringify } from "yaml";
import { loadLibc } from "../../host/linux/libc.ts";
import { DNS_PORT, parseIp, TextError } from "../../wire/ip.ts";
import { askNode } from "../client.ts";
import { birdConfigurations, findBird } from "../lab/bird.ts";
import { serveZone } from "../lab/dns-server.ts";
import { existingNamespaces, ip, killProcess, processesIn, startIn } from "../lab/namespaces.ts";
import {
  DNS_ADDRESS,
  type LabKind,
  type LabMode,
  MACHINES,
  PXTR,
  ROUTERS,
  SITE_PREFIXES,
  SWITCH,
  settingsOf,
  wiring,
  ZONE,
} from "../lab/topology.ts";
import { holdsWithin } from "../lab/wait.ts";
import { print } from "../output.ts";
import { SELF } from "../self.ts";

const ROOT = "/run/lisp-decent-lab";
const PATIENCE = 15_000;
const SYSCTLS = [
  "net/ipv4/ip_forward=1",
  "net/ipv6/conf/all/forwarding=1",
  "net/ipv6/conf/default/accept_dad=0",
];

interface LabOptions extends LabKind {
  readonly name: string;
}

/** One lab's names and files. It records each namespace that it makes, and removes only those. */
class Lab {
  readonly directory: string;
  private readonly record: string;

  constructor(private readonly name: string) {
    if (process.platform !== "linux" || process.getuid?.() !== 0) {
      throw new Error(
        'the lab makes network namespaces, so it needs root on Linux; use sudo, or try "lisp-decent demo"',
      );
    }
    this.directory = join(ROOT, name);
    this.record = join(this.directory, "namespaces");
  }

  get isUp(): boolean {
    return existsSync(this.directory);
  }

  namespaceOf = (machine: string): string => `${this.name}-${machine}`;

  file(machine: string, extension: string): string {
    return join(this.directory, `${machine}.${extension}`);
  }

  build(kind: LabKind): void {
    for (const machine of MACHINES) {
      const namespace = this.namespaceOf(machine);
      ip(["netns", "add", namespace]);
      appendFileSync(this.record, `${namespace}\n`);
      const settings = ROUTERS.some(({ name }) => name === machine) ? SYSCTLS : SYSCTLS.slice(-1);
      const script = settings.map((setting) => setting.replace(/(.*)=(.*)/, "echo $2 > /proc/sys/$1"));
      ip(["netns", "exec", namespace, "sh", "-ec", ["ip link set lo up", ...script].join("\n")]);
    }
    for (const [machine, commands] of wiring(this.namespaceOf, kind))
      ip(["-n", this.namespaceOf(machine), "-batch", "-"], commands.join("\n"));
  }

  start(machine: string, ...args: string[]): void {
    startIn(this.namespaceOf(machine), [...SELF, ...args], this.file(machine, "log"));
  }

  async waitFor(machine: string, condition: () => Promise<boolean> | boolean): Promise<void> {
    if (await holdsWithin(PATIENCE, condition)) return;
    throw new Error(`${machine} did not come up: ${this.lastLogLine(machine)}`);
  }

  lastLogLine(name: string): string {
    return readFileSync(this.file(name, "log"), "utf8").trim().split("\n").at(-1) ?? "";
  }

  async remove(): Promise<void> {
    const made = existsSync(this.record) ? readFileSync(this.record, "utf8").split("\n") : [];
    const namespaces = existingNamespaces().filter((namespace) => made.includes(namespace));
    const running = (): number[] => namespaces.flatMap(processesIn).filter((pid) => pid !== process.pid);
    // Kill the nodes outright. The whole network is being removed, so they need not withdraw their EIDs.
    for (const pid of running()) killProcess(pid);
    await holdsWithin(5000, () => running().length === 0);
    for (const namespace of namespaces) ip(["netns", "delete", namespace]);
    rmSync(this.directory, { recursive: true, force: true });
    if (readdirSync(ROOT).length === 0) rmdirSync(ROOT);
  }
}

async function isSettled(file: string, mode: LabMode): Promise<boolean> {
  type Status = { unregistered: number; members?: number };
  try {
    for await (const { unregistered, members } of askNode<Status>(file, {
      command: "show",
      topic: "status",
    })) {
      return unregistered === 0 && (mode === "pull" || members === ROUTERS.length);
    }
  } catch {
    // It has not started yet.
  }
  return false;
}

async function startNodes(lab: Lab, kind: LabKind): Promise<void> {
  const { mode } = kind;
  const key = randomBytes(16).toString("hex");
  if (mode === "pull") {
    lab.start(SWITCH, "lab", "serve-dns");
    await lab.waitFor(SWITCH, () => readFileSync(lab.file(SWITCH, "log"), "utf8").includes("serving"));
  }
  for (const router of ROUTERS) {
    const file = lab.file(router.name, "yaml");
    writeFileSync(file, stringify(settingsOf(router, kind, key), { aliasDuplicateObjects: false }), {
      mode: 0o600,
    });
    lab.start(router.name, "run", "-c", file);
  }
  for (const { name } of ROUTERS) await lab.waitFor(name, () => isSettled(lab.file(name, "yaml"), mode));
}

function startBird(lab: Lab, bird: string): void {
  for (const [machine, text] of birdConfigurations()) {
    const file = (extension: string): string => lab.file(`${machine}-bird`, extension);
    writeFileSync(file("conf"), text);
    startIn(lab.namespaceOf(machine), [bird, "-f", "-c", file("conf"), "-s", file("ctl")], file("log"));
  }
}

async function waitForBgpRoutes(lab: Lab): Promise<void> {
  const missing = (): string[] => {
    const learned = ["-4", "-6"]
      .flatMap((family) => ip(["-n", lab.namespaceOf(PXTR.host), family, "route", "show"]).split("\n"))
      .map((line) => line.split(" ")[0]);
    return SITE_PREFIXES.filter((prefix) => !learned.includes(prefix));
  };
  if (await holdsWithin(PATIENCE, () => missing().length === 0)) return;
  const logs = [PXTR.name, PXTR.host].map((name) => `BIRD on ${name}: ${lab.lastLogLine(`${name}-bird`)}`);
  throw new Error([`${PXTR.host} did not learn ${missing().join(", ")} by BGP`, ...logs].join("\n"));
}

export async function up(options: LabOptions, defaultName: string): Promise<void> {
  const { name, mode, bgp } = options;
  const lab = new Lab(name);
  const flag = name === defaultName ? "" : ` --name ${name}`;
  const libc = loadLibc();
  if (typeof libc === "string") throw new Error(`the lab cannot forward traffic: ${libc}`);
  if (lab.isUp) throw new Error(`this lab is up already; remove it with "lisp-decent lab down${flag}"`);
  const taken = existingNamespaces().find((namespace) => MACHINES.map(lab.namespaceOf).includes(namespace));
  if (taken)
    throw new Error(`the network namespace ${taken} exists and is not this lab's; choose another --name`);
  const bird = bgp ? findBird() : undefined;
  mkdirSync(lab.directory, { recursive: true, mode: 0o700 });
  try {
    lab.build(options);
    if (bird) startBird(lab, bird);
    await startNodes(lab, options);
    if (bird) await waitForBgpRoutes(lab);
  } catch (error) {
    await lab.remove();
    throw error;
  }
  const bgpCommands = [
    `  lisp-decent lab shell${flag} outside ip route   # what it has learned from the PxTR by BGP`,
    `  birdc -s ${lab.file("pxtr-bird", "ctl")} show route`,
  ];
  await print(
    `The lab is up in ${mode} mode, in network namespaces of its own:`,
    "",
    "  host1 10.1.0.2, fd00:1::2 ---------- xtr1 198.51.100.1 --+",
    "  host2 10.2.0.2, fd00:2::2 ---------- xtr2 198.51.100.2 --+-- switch",
    "  outside 203.0.113.2, 2001:db8:e::2 - pxtr 198.51.100.3 --+",
    "",
    "Try:",
    `  lisp-decent lab shell${flag} host1 ping -c 3 10.2.0.2      # from site to site`,
    `  lisp-decent lab shell${flag} outside ping -c 3 fd00:2::2   # from a non-LISP host, through the PxTR`,
    `  lisp-decent show cache -c ${lab.file("xtr1", "yaml")}`,
    `  lisp-decent explain 10.2.0.2 -c ${lab.file("xtr1", "yaml")}`,
    ...(bgp ? bgpCommands : []),
    "",
    `The nodes' files and logs are in ${lab.directory}. "lisp-decent lab down${flag}" removes it all.`,
  );
}

export async function down({ name }: LabOptions): Promise<void> {
  const lab = new Lab(name);
  const wasUp = lab.isUp;
  if (wasUp) await lab.remove();
  await print(wasUp ? "The lab is gone." : `No lab called ${name} is up.`);
}

export function shell(machine: string, command: readonly string[], { name }: LabOptions): void {
  if (!MACHINES.includes(machine))
    throw new TextError(`the lab has no ${machine}; use one of: ${MACHINES.join(", ")}`);
  const lab = new Lab(name);
  if (!lab.isUp) throw new Error('no such lab is up; start one with "lisp-decent lab up"');
  if (command.length === 0) process.stderr.write(`You are on ${machine}; "exit" leaves.\n`);
  const program =
    command.length > 0 ? command.slice(command[0] === "--" ? 1 : 0) : [process.env.SHELL ?? "sh"];
  process.exitCode =
    spawnSync("ip", ["netns", "exec", lab.namespaceOf(machine), ...program], { stdio: "inherit" }).status ??
    1;
}

/** What `up` runs on the switch in pull mode. */
export async function serveDns(): Promise<void> {
  await serveZone(parseIp(DNS_ADDRESS), ZONE, DNS_PORT);
  await print("serving DNS");
}
