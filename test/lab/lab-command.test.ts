import { existsSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { NamespaceLab } from "../support/namespaces.ts";
import { cli, execute } from "../support/processes.ts";
import { need } from "../support/tools.ts";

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
