import { spawn, spawnSync } from "node:child_process";
import { closeSync, openSync } from "node:fs";
import { errorCode } from "../../host/errors.ts";

/** Runs iproute2's `ip`, and returns what it prints. */
export function ip(args: readonly string[], input?: string): string {
  const { status, stdout, stderr, error } = spawnSync("ip", args, { input, encoding: "utf8" });
  if (errorCode(error) === "ENOENT") throw new Error("the lab needs the ip command; install iproute2");
  if (status !== 0) throw new Error(`"ip ${args.join(" ")}" failed: ${stderr.trim() || error?.message}`);
  return stdout;
}

export function existingNamespaces(): string[] {
  return ip(["netns", "list"])
    .split("\n")
    .flatMap((line) => line.split(" ")[0] || []);
}

/** Everything that runs in a namespace. */
export function processesIn(namespace: string): number[] {
  return ip(["netns", "pids", namespace]).split("\n").filter(Boolean).map(Number);
}

/** Starts a command that outlives this process, with its output in `logFile`. */
export function startIn(namespace: string, command: readonly string[], logFile: string): void {
  const log = openSync(logFile, "a", 0o600);
  spawn("ip", ["netns", "exec", namespace, ...command], {
    detached: true,
    stdio: ["ignore", log, log],
  }).unref();
  closeSync(log);
}

export function killProcess(pid: number): void {
  try {
    process.kill(pid, "SIGKILL");
  } catch (error) {
    if (errorCode(error) !== "ESRCH") throw error;
  }
}
