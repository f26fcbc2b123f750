/**
 * The soak runs as the first process of network, mount and PID namespaces of its own. They have no link
 * to this machine's network, and however that process ends, the kernel removes them and every node.
 */
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { constants, tmpdir } from "node:os";
import { join } from "node:path";

const UNSHARE = ["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"];
/** How long the soak has to end by itself once it is told to. */
const PATIENCE = 10_000;

export function isIsolated(): boolean {
  return process.pid === 1 && process.env.BENCH_DIRECTORY !== undefined;
}

/** The pipe closes when the parent says so, and also when the parent is killed. */
export function stopWithParent(): void {
  process.stdin.on("end", () => process.exit(1)).resume();
}

/** Runs this command again in the namespaces, for at most `limit` milliseconds, and returns its exit status. */
export async function runIsolated(limit: number): Promise<number> {
  const directory = mkdtempSync(join(tmpdir(), "lisp-decent-soak-"));
  const child = spawn("unshare", [...UNSHARE, process.execPath, ...process.argv.slice(1)], {
    stdio: ["pipe", "inherit", "inherit"],
    env: { ...process.env, BENCH_DIRECTORY: directory },
    // Out of the terminal's reach, so that Ctrl-C does not look like nodes that stop by themselves.
    detached: true,
  });
  let imposed: number | undefined;
  const stop = (status: number, why: string): void => {
    console.error(`the soak is cut short: ${why}`);
    imposed ??= status;
    child.stdin.destroy();
    setTimeout(() => child.kill("SIGKILL"), PATIENCE).unref();
  };
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const)
    process.on(signal, () => stop(128 + constants.signals[signal], signal));
  setTimeout(stop, limit, 1, "it has overrun its time").unref();
  try {
    const [status] = (await once(child, "exit")) as [number | null];
    return imposed ?? status ?? 1;
  } finally {
    rmSync(directory, { recursive: true, force: true, maxRetries: 5 });
  }
}
