// The built command, run as users run it. Everything listens and sends on loopback only.
import { execFile, spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { expect, onTestFinished, vi } from "vitest";
import { stringify } from "yaml";
import { ask } from "../../admin/control-socket.ts";
import { query } from "../../cli/commands/lig.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { parseEndpoint } from "../../wire/ip.ts";
import { ROOT, scratch } from "./tools.ts";

/** The bundle that scripts/prepare-tests.js makes of dist/, which starts in half the time. */
const MAIN = process.env.TEST_UNBUNDLED ? "dist/cli/main.js" : ".test/command/main.js";
export const COMMAND = [process.execPath, join(ROOT, MAIN)];

// Node.js parses these certificates at every start, and a node here trusts only what its test gives it.
const environment = () => ({ ...process.env, NODE_EXTRA_CA_CERTS: undefined });

export function execute([program, ...args], options = {}) {
  return new Promise((resolve) => {
    execFile(
      program,
      args,
      { maxBuffer: 1 << 26, env: environment(), ...options },
      (error, stdout, stderr) => {
        resolve({ status: error ? (error.code ?? error.signal) : 0, stdout, stderr });
      },
    );
  });
}

export const cli = (...args) => execute([...COMMAND, ...args]);
export const jsonLines = (text) => text.split("\n").flatMap((line) => (line ? [JSON.parse(line)] : []));

export async function cliJson(...args) {
  const { status, stdout, stderr } = await cli(...args, "--json");
  expect(status, stderr).toBe(0);
  return jsonLines(stdout);
}

/** A process that ends with the test at the latest. */
export function background([program, ...args], options = {}) {
  const child = spawn(program, args, { stdio: ["ignore", "pipe", "pipe"], env: environment(), ...options });
  const closed = once(child, "close");
  const handle = {
    pid: child.pid,
    output: "",
    signal: (signal) => child.kill(signal),
    /** Resolves with the exit status. */
    async end(signal = "SIGTERM") {
      child.kill(signal);
      return (await closed)[0];
    },
    async waitFor(pattern) {
      await expect
        .poll(() => child.exitCode !== null || pattern.test(handle.output), { interval: 10 })
        .toBe(true);
      expect(handle.output).toMatch(pattern);
    },
  };
  for (const stream of [child.stdout, child.stderr]) {
    stream.on("data", (chunk) => {
      handle.output += chunk;
    });
  }
  onTestFinished(() => handle.end("SIGKILL"));
  return handle;
}

/** A TCP port that no node uses. Listening on it is a lock, which ends with the process that holds it. */
const LOCK_PORT = 4349;

/** Waits until no other test, of this run or another, uses the fixed `address`, and holds it to the test's end. */
export async function reserve(address) {
  const lock = createServer();
  const take = () => once(lock.listen(LOCK_PORT, address), "listening");
  await vi.waitFor(take, { timeout: 170_000, interval: 100 });
  onTestFinished(() => once(lock.close(), "close"));
}

/** Each of up to 16 workers has its own values of the third byte, so tests that run at once never meet. */
function randomNetwork() {
  const worker = Number(process.env.VITEST_POOL_ID ?? 0) % 16;
  return `127.${randomInt(1, 100)}.${16 * worker + randomInt(16)}`;
}

/** Nodes on a /24 of 127/8 that this test has to itself. */
export class Lab {
  directory = scratch();
  network = randomNetwork();

  address(host) {
    return `${this.network}.${host}`;
  }

  write(name, content) {
    const file = join(this.directory, name);
    writeFileSync(
      file,
      typeof content === "string" || Buffer.isBuffer(content) ? content : stringify(content),
    );
    return file;
  }

  start(host, settings) {
    const address = this.address(host);
    return this.run(this.write(`n${host}.yaml`, { rloc: address, ...settings }), address);
  }

  /** `prefix` is a command to run the node under. */
  async run(file, address, prefix = []) {
    const node = background([...prefix, ...COMMAND, "run", "-c", file]);
    await node.waitFor(/"msg":"ready"/);
    const show = async (topic) => {
      const rows = [];
      for await (const row of ask(file.replace(/\.yaml$/, ".state"), { command: "show", topic }))
        rows.push(row);
      return rows;
    };
    return Object.assign(node, { address, file, show });
  }
}

/** The locators that a node gives for an EID, over real UDP but without the cost of a process. */
export async function locatorsAt(node, eid, count = 3) {
  const { records } = await query(parseEid(eid), parseEndpoint(node.address, 4342), { count });
  return records[0].locators.map(({ address }) => address).join(" ");
}

export async function allRegistered(nodes) {
  const states = async () => (await Promise.all(nodes.map((node) => node.show("registrations")))).flat();
  await expect.poll(async () => (await states()).filter(({ state }) => state !== "registered")).toEqual([]);
}
