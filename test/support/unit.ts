// The systemd unit, and as much of its confinement as can be had without systemd.
import { execFileSync } from "node:child_process";
import { chmodSync, chownSync, mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { need, ROOT } from "./tools.ts";

export const UNIT = join(ROOT, "systemd/lisp-decent.service");
export const USER = 64_341;

/** The value of each line that sets `key`. */
export function settingsOf(key) {
  return [...readFileSync(UNIT, "utf8").matchAll(new RegExp(`^${key}=(.*)`, "gm"))].map(([, value]) => value);
}

export function allowedSystemCalls(context) {
  const expand = (name) =>
    name.startsWith("@")
      ? execFileSync(need(context, "systemd-analyze"), ["syscall-filter", name], {
          encoding: "utf8",
          stdio: "pipe",
          env: {},
        })
          .match(/(?<=^ +)[@\w-]+$/gm)
          .flatMap(expand)
      : [name];
  const allowed = new Set();
  for (const line of settingsOf("SystemCallFilter")) {
    for (const call of line.replace("~", "").split(" ").flatMap(expand))
      allowed[line.startsWith("~") ? "delete" : "add"](call);
  }
  return allowed;
}

/**
 * In a mount namespace of its own: /dev/net/tun has the mode that udev gives it, the program is where
 * any user reaches it, and the sysctls are read-only.
 */
const PREPARE = `set -e
mount -t tmpfs none /dev/net
mknod -m 666 /dev/net/tun c 10 200
mount --bind -o ro "$1" "$3/package"
mount --bind -o ro "$2" "$3/node"
mount --bind -o ro /proc/sys /proc/sys
cd /
shift 3
exec "$@"`;

/** Has `router.start` run its node as the unit does. With `trace`, strace records the node in that file. */
export function confine(lab, router, trace) {
  const home = join(lab.directory, `${router.name}.root`);
  const state = join(lab.directory, `${router.name}.state`);
  for (const path of [home, join(home, "package"), state]) mkdirSync(path);
  lab.write(`${router.name}.root/node`, "");
  for (const path of [lab.directory, home]) chmodSync(path, 0o755);
  chmodSync(state, settingsOf("StateDirectoryMode")[0]);
  chownSync(state, USER, USER);
  const only = (key) => settingsOf(key)[0].toLowerCase().replaceAll("cap_", ",+").replaceAll(" ", "");
  const command = [
    ...[...router.prefix, "unshare", "--mount", "sh", "-c", PREPARE, "sh", ROOT, process.execPath, home],
    // With -D the node stays the process that the test started, and signals reach it.
    ...(trace ? [need(lab.context, "strace"), "-D", "-f", "-qq", "-s", "0", "-o", trace] : []),
    ...[
      need(lab.context, "setpriv"),
      `--reuid=${USER}`,
      `--regid=${USER}`,
      "--clear-groups",
      "--no-new-privs",
    ],
    `--bounding-set=-all${only("CapabilityBoundingSet")}`,
    ...["inh", "ambient"].map((set) => `--${set}-caps=-all${only("AmbientCapabilities")}`),
    ...[join(home, "node"), join(home, "package/dist/cli/main.js")],
  ];
  router.start = (settings) => {
    const file = lab.write(`${router.name}.yaml`, settings);
    chownSync(file, 0, USER);
    chmodSync(file, 0o640);
    // The shell drops the command that `run` appends, whose paths this user may be unable to reach.
    const quoted = command.map((word) => `'${word}'`).join(" ");
    return lab.run(file, router.ipv4, ["sh", "-c", `shift 2; exec ${quoted} "$@"`, "sh"]);
  };
  return router;
}
