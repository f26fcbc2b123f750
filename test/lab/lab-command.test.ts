import { existsSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { NamespaceLab } from "../support/namespaces.ts";
import { COMMAND, cli, execute } from "../support/processes.ts";
import { need, scratch } from "../support/tools.ts";

test.for(["push", "pull"])(
  "lab up builds a working %s lab with a PxTR, and down removes that alone",
  async (mode, context) => {
    const bystander = new NamespaceLab(context).host("bystander");
    const name = bystander.namespace.split("-")[0] + mode;
    const lab = (verb, ...args) => cli("lab", verb, "--name", name, ...args);
    const namespaces = async () => (await execute([need(context, "ip"), "netns", "list"])).stdout;
    onTestFinished(() => lab("down"));
    const { status, stdout, stderr } = await lab("up", "--mode", mode);
    expect(status, stderr).toBe(0);
    expect(await lab("up")).toMatchObject({ status: 1, stderr: expect.stringMatching(/up already/) });

    for (const [from, to] of [
      ["host1", "203.0.113.2"],
      ["outside", "10.2.0.2"],
      ["host2", "2001:db8:e::2"],
      ["outside", "fd00:1::2"],
    ]) {
      expect((await lab("shell", from, "ping", "-c", "5", "-i", "0.05", to)).stdout).toContain(" 5 received");
    }
    const suggested = [...stdout.matchAll(/^ {2}lisp-decent (.*?)(?: +#.*)?$/gm)].map(([, line]) =>
      line.split(" "),
    );
    expect(suggested).toHaveLength(4);
    for (const args of suggested) expect(await cli(...args)).toMatchObject({ status: 0 });
    expect((await lab("shell", "outside", "ping", "-c", "1", "10.77.0.1")).stdout).toMatch(
      /Host Unreachable/,
    );

    const { stdout: pids } = await execute([need(context, "ip"), "netns", "pids", `${name}-xtr1`]);
    expect(await lab("down")).toMatchObject({ status: 0 });
    expect(await namespaces()).not.toContain(`${name}-`);
    expect(await namespaces()).toContain(bystander.namespace);
    expect([existsSync(`/run/lisp-decent-lab/${name}`), existsSync(`/proc/${pids.trim()}/exe`)]).toEqual([
      false,
      false,
    ]);
  },
);

/** A lab with a name of its own, whose commands find their programs in `path`. */
function namedLab(context, path) {
  const name = new NamespaceLab(context).switch.namespace.replace("-switch", "bgp");
  const lab = (verb, ...args) =>
    execute([...COMMAND, "lab", verb, "--name", name, ...args], { env: { PATH: path } });
  onTestFinished(() => lab("down"));
  return { name, lab, directory: `/run/lisp-decent-lab/${name}` };
}

test.for(["push", "pull"])(
  "with --bgp, the non-LISP host of a %s lab has only the routes that BGP brings",
  async (mode, context) => {
    const [ip, ping, birdc] = ["ip", "ping", "birdc"].map((program) => need(context, program));
    const { name, lab, directory } = namedLab(context, `${process.env.PATH}:${dirname(birdc)}`);
    const { status, stdout, stderr } = await lab("up", "--bgp", "--mode", mode);
    expect(status, stderr).toBe(0);
    const outside = (...command) => execute([ip, "netns", "exec", `${name}-outside`, ...command]);
    const routes = async () =>
      (await Promise.all(["-4", "-6"].map((family) => outside(ip, "-j", family, "route"))))
        .flatMap((result) => JSON.parse(result.stdout))
        .flatMap(({ dst, protocol }) => (protocol === "kernel" ? [] : [`${dst} ${protocol}`]));
    const all = ["10.1.0.0/24 bird", "10.2.0.0/24 bird", "fd00:1::/64 bird", "fd00:2::/64 bird"];
    expect(await routes()).toEqual(all);
    for (const address of ["10.1.0.2", "fd00:2::2"])
      expect(await outside(ping, "-c", "1", "-w", "20", address)).toMatchObject({ status: 0 });
    const suggested = /^ {2}birdc (.*)$/m.exec(stdout)[1].split(" ");
    expect((await execute([birdc, ...suggested])).stdout).toMatch(/10\.2\.0\.0\/24 .*\s+dev lisp0/);

    await cli("eid", "remove", "10.1.0.0/24", "-c", `${directory}/xtr1.yaml`);
    await expect.poll(routes).toEqual(all.slice(1));
    expect((await outside(ping, "-c", "1", "10.1.0.2")).stderr).toMatch(/Network is unreachable/);
    await cli("reload", "-c", `${directory}/xtr1.yaml`);
    await expect.poll(routes).toEqual(all);

    const lists = await Promise.all(
      ["pxtr", "outside"].map((machine) => execute([ip, "netns", "pids", `${name}-${machine}`])),
    );
    const pids = lists.flatMap((list) => list.stdout.trim().split("\n"));
    expect(pids).toHaveLength(3);
    expect(await lab("down")).toMatchObject({ status: 0 });
    expect([directory, ...pids.map((pid) => `/proc/${pid}/exe`)].filter(existsSync)).toEqual([]);
  },
);

test("without BIRD 2, --bgp says what to install, and builds nothing", async (context) => {
  const path = scratch();
  symlinkSync(need(context, "ip"), join(path, "ip"));
  const { lab, directory } = namedLab(context, path);
  const refusal = (pattern) => ({ status: 1, stderr: expect.stringMatching(pattern) });
  expect(await lab("up", "--bgp")).toMatchObject(refusal(/no bird on the PATH.*apt install bird2/));
  writeFileSync(join(path, "bird"), "#!/bin/sh\necho BIRD version 1.6.8 >&2\n", { mode: 0o755 });
  expect(await lab("up", "--bgp")).toMatchObject(refusal(/is version 1\.6\.8.*apt install bird2/));
  expect(existsSync(directory)).toBe(false);
});
