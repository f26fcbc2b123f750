// A machine that boots real systemd, in namespaces of its own. Its root is a tmpfs, and all that it sees of the
// real machine is read-only.
import {
  cpSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmdirSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { background, execute } from "./processes.ts";
import { need, ROOT } from "./tools.ts";

export const CONFIG = "/etc/lisp-decent/lisp-decent.yaml";
const CHECKOUT = "/root/lisp-decent";

/** What these allow is not confined to a namespace. */
const DROPPED_CAPABILITIES = [
  ...["sys_module", "sys_time", "sys_boot", "sys_rawio", "sys_tty_config", "syslog", "wake_alarm"],
  ...["audit_control", "audit_read", "audit_write", "mac_admin", "mac_override"],
];

/** Runs as process 1 of the new namespaces. It makes the root, and becomes systemd. */
const BOOT = `set -eu
root=$1 checkout=$2 modules=$3 node=$4 npm=$5
mount -t tmpfs -o mode=755 root "$root"
cd "$root"
mkdir -p dev etc/alternatives etc/sysctl.d etc/systemd/network node_modules old proc root run sys tmp usr var/tmp
chmod 1777 tmp var/tmp
ln -s usr/bin usr/sbin usr/lib usr/lib64 .
ln -s ../run var/run
mount --bind -o ro /usr usr
mount --bind -o ro /etc/alternatives etc/alternatives
mount --bind -o ro "$modules" node_modules
cp -r "$checkout" .${CHECKOUT}

# Of the installed services, only the journal starts by itself.
for folder in usr/local usr/lib/systemd/system/*.wants usr/lib/systemd/system-generators; do
  mount -t tmpfs -o mode=755 empty "$folder"
done
mkdir -p etc/systemd/system/sysinit.target.wants
ln -s /usr/lib/systemd/system/systemd-journald.service etc/systemd/system/sysinit.target.wants/
ln -s ../usr/lib/os-release etc/
cp /etc/protocols etc/
systemd-id128 new > etc/machine-id
systemd-sysusers --root="$root" 2> /dev/null

mkdir -p usr/local/bin usr/local/lib/node_modules/npm
touch usr/local/bin/node
mount --bind -o ro "$node" usr/local/bin/node
mount --bind -o ro "$npm" usr/local/lib/node_modules/npm
ln -s ../lib/node_modules/npm/bin/npm-cli.js usr/local/bin/npm

mount -t tmpfs -o mode=755 dev dev
mkdir dev/net
for device in "null c 1 3" "zero c 1 5" "random c 1 8" "urandom c 1 9" "net/tun c 10 200"; do
  mknod -m 666 dev/$device
done
mount -t proc proc proc
mount --bind proc/sys/net proc/sys/net
mount --rbind proc/sys proc/sys
mount -o remount,bind,ro proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup

pivot_root . old
umount -l /old
exec setpriv --bounding-set=-${DROPPED_CAPABILITIES.join(",-")} \\
  env -i container=lab /usr/lib/systemd/systemd --unit=multi-user.target`;

const SHELL_ENVIRONMENT = {
  PATH: "/usr/local/bin:/usr/sbin:/usr/bin",
  HOME: "/root",
  npm_config_offline: "true",
  npm_config_update_notifier: "false",
};

/** The `sh` blocks of one section of a guide, without those of its subsections. */
export function commandsOf(guide, heading) {
  const text = readFileSync(join(ROOT, "docs/guides", `${guide}.md`), "utf8");
  const section = text.split(/^##+ /m).find((each) => each.startsWith(`${heading}\n`)) ?? "";
  const blocks = [...section.matchAll(/^```sh\n(.*?)^```/gms)].map(([, block]) => block);
  expect(blocks, `the commands of "${heading}"`).not.toEqual([]);
  return blocks;
}

/** The service guide's installation, with a copy in place of npm, which takes seconds. */
export const quickInstallation = () =>
  commandsOf("operation", "Running under systemd")[0]
    .replace(
      /^npm install -g .*/m,
      `cp -r . /usr/local/lib/node_modules/lisp-decent
      ln -s ../lib/node_modules/lisp-decent/dist/cli/main.js /usr/local/bin/lisp-decent`,
    )
    .replace("$(npm root -g)", "/usr/local/lib/node_modules");

/**
 * A checkout that npm can pack and install with no compiler and no registry: it is built already, and finds its
 * dependencies in /node_modules. test/package/package.test.ts installs the whole package.
 */
function builtCheckout(folder) {
  const { name, version, type, bin } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
  for (const part of ["dist", "systemd"]) cpSync(join(ROOT, part), join(folder, part), { recursive: true });
  writeFileSync(join(folder, "package.json"), JSON.stringify({ name, version, type, bin }));
  return folder;
}

function removeCgroup(path) {
  for (const entry of readdirSync(path, { withFileTypes: true }))
    if (entry.isDirectory()) removeCgroup(join(path, entry.name));
  rmdirSync(path);
}

/** A cgroup below this process's own, which lasts as long as the test. */
function newCgroup(name) {
  const mount = readFileSync("/proc/self/mounts", "utf8").match(/^\S+ (\S+) cgroup2 /m);
  if (!mount) throw new Error("systemd needs cgroup2, which this machine has not mounted");
  const path = join(mount[1], readFileSync("/proc/self/cgroup", "utf8").match(/^0::(.*)/m)[1], name);
  mkdirSync(path);
  onTestFinished(async () => {
    await expect.poll(() => readFileSync(join(path, "cgroup.events"), "utf8")).toContain("populated 0");
    removeCgroup(path);
  });
  return path;
}

/** Boots systemd in the network namespace of `host`. The result is `host` with a root shell in a checkout. */
export async function boot(lab, host) {
  need(lab.context, "systemctl");
  const root = join(lab.directory, `${host.name}.root`);
  mkdirSync(root);
  const checkout = builtCheckout(join(lab.directory, `${host.name}.checkout`));
  const npm = dirname(dirname(realpathSync(need(lab.context, "npm"))));
  const unshare = background(
    [
      ...["sh", "-ec", 'echo $$ > "$0/cgroup.procs"; exec "$@"', newCgroup(host.namespace), ...host.prefix],
      ...[
        "unshare",
        "--pid",
        "--mount",
        "--cgroup",
        "--ipc",
        "--uts",
        "--propagation=private",
        "--kill-child",
      ],
      ...["sh", "-c", BOOT, "sh", root, checkout, join(ROOT, "node_modules"), process.execPath, npm],
    ],
    { env: SHELL_ENVIRONMENT },
  );
  const init = () => readFileSync(`/proc/${unshare.pid}/task/${unshare.pid}/children`, "utf8").trim();
  // No command may enter before the root has changed, or it would work on the real machine's files.
  const started = () => unshare.output || readFileSync(`/proc/${init()}/comm`, "utf8");
  await expect.poll(started).toBe("systemd\n");

  const enter = ["nsenter", `--target=${init()}`, "--pid", "--mount", "--net", "--cgroup", "--ipc", "--uts"];
  const shell = (script) =>
    execute([...enter, "bash", "-ec", `cd ${CHECKOUT}\n${script}`], { env: SHELL_ENVIRONMENT });
  const output = async (script) => (await shell(script)).stdout.trim();
  const succeed = async (script) => {
    const { status, stdout, stderr } = await shell(script);
    const journal = status === 0 ? "" : await output("journalctl -n 40");
    expect(status, `${script}\n${stdout}${stderr}${journal}`).toBe(0);
    return stdout;
  };
  await expect.poll(() => output("systemctl is-system-running")).toBe("running");
  return {
    ...host,
    shell,
    output,
    succeed,
    /** A property of the node's unit. */
    property: (name) => output(`systemctl show --value -p ${name} lisp-decent`),
    journal: () => output("journalctl -o cat -u lisp-decent"),
  };
}
