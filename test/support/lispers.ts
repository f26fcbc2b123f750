// lispers.net, run from the directory in LISPERS_NET. It binds every address, keeps a socket in /tmp and
// runs shell commands, so each instance has process and mount namespaces of its own besides its host's network.
import { cpSync, existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { stripVTControlCharacters } from "node:util";
import { expect, onTestFailed } from "vitest";
import { execute } from "./processes.ts";
import { need } from "./tools.ts";

/** The system's Python, which has the distribution's packages, and no changes to the firewall. */
const ENVIRONMENT = [
  "env",
  "-i",
  "PATH=/usr/sbin:/usr/bin:/sbin:/bin",
  "LISP_NO_IPTABLES=1",
  "PYTHONUNBUFFERED=1",
];

/** One block of its configuration. A list repeats its key, and an object nests. */
function block(name, settings, indent = "") {
  const lines = Object.entries(settings).flatMap(([key, values]) =>
    [values].flat().map((value) => {
      if (typeof value === "object") return block(key, value, `${indent}    `);
      return `${indent}    ${key} = ${value}\n`;
    }),
  );
  return `${indent}${name} {\n${lines.join("")}${indent}}\n`;
}

function configuration(roles, blocks) {
  const names = { ms: "map-server", mr: "map-resolver" };
  const debug = Object.fromEntries(["core", ...roles].map((role) => [names[role] ?? role, "yes"]));
  const body = Object.entries({ debug, ...blocks }).flatMap(([name, list]) =>
    [list].flat().map((settings) => block(`lisp ${name}`, settings)),
  );
  // It reads a file only between these two markers.
  return `# lispers.net lisp.config file\n${body.join("")}#${"-".repeat(20)}#\n`;
}

/** The keys for an EID in our notation. */
export function prefix(eid) {
  const [, instance = 0, address] = eid.match(/^(?:\[(\d+)\])?(.*)$/);
  return { "instance-id": instance, "eid-prefix": address };
}

/**
 * Runs the core process and `roles` (etr, itr, ms, mr) on `host`, with `blocks` as the configuration.
 * `dns` is the only name server that it can see.
 */
export async function startLispers(lab, host, roles, blocks, dns = "127.0.0.1") {
  const directory = join(lab.directory, `lispers-${host.name}`);
  cpSync(process.env.LISPERS_NET, directory, { recursive: true });
  mkdirSync(join(directory, "logs"), { recursive: true });
  writeFileSync(join(directory, "lisp.config"), configuration(roles, blocks));
  writeFileSync(join(directory, "resolv.conf"), `nameserver ${dns}\n`);
  // It finds its own address, and the interface to capture on, by the default route.
  host.ip("route add default dev eth0");

  const processes = ["core", ...roles];
  const script = [
    "set -e",
    'mount --bind "$0/resolv.conf" /etc/resolv.conf',
    'mount --bind "$0" /tmp',
    "cd /tmp",
    ...roles.map((role) => `python3 lisp-${role}.py >logs/lisp-${role}.out 2>&1 &`),
    // The core hands out the configuration, so the others must be listening first.
    ...roles.map((role) => `until [ -S lisp-${role} ]; do sleep 0.1; done`),
    "exec python3 lisp-core.py -8080 >logs/lisp-core.out 2>&1",
  ].join("\n");
  const unshare = [need(lab.context, "unshare"), "--pid", "--mount-proc", "--kill-child"];
  const { pid } = host.background(...unshare, ...ENVIRONMENT, "sh", "-c", script, directory);

  const log = (name) => {
    const file = join(directory, "logs", `lisp-${name}.log`);
    return existsSync(file) ? stripVTControlCharacters(readFileSync(file, "utf8")) : "";
  };
  onTestFailed(() => {
    for (const name of [...processes, "traceback"])
      console.log(`lisp-${name} on ${host.name}:\n${log(name).slice(-2000)}`);
  });
  // It writes the backup once it has been through the file, and marks the lines that it refused.
  await expect.poll(() => existsSync(join(directory, "lisp.config.bak"))).toBe(true);
  expect(readFileSync(join(directory, "lisp.config"), "utf8")).not.toContain("#>>>");
  // A second later it notices the processes and configures each again, which resets what they have learned.
  for (const role of roles) await expect.poll(() => log(role)).toMatch(/(command: 'lisp debug'.*){2}/s);

  const enter = [
    need(lab.context, "nsenter"),
    `--target=${pid}`,
    "--net",
    "--mount",
    `--pid=/proc/${pid}/ns/pid_for_children`,
    `--wd=/proc/${pid}/root/tmp`,
  ];
  const lig = [...enter, ...ENVIRONMENT, "python3", "lisp-lig.py"];
  return {
    log,
    /** What its own lig prints. */
    async lig(eid, resolver) {
      const { stdout, stderr } = await execute([...lig, eid, "to", resolver, "no-info"]);
      return stripVTControlCharacters(stdout + stderr);
    },
    /** Has its ETR register as a receiver of a group. */
    join: (group) => writeFileSync(join(directory, `join-${group}`), ""),
  };
}
