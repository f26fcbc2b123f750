// Runs one row of a table of mistakes: two sites, a host at the first that pings the second, and then `doctor`.
import { appendFileSync } from "node:fs";
import { expect } from "vitest";
import { ask } from "../../admin/control-socket.ts";
import { Edge } from "./edge.ts";
import { need } from "./tools.ts";

const HTTP = "127.0.0.1:8342";
const GET = `fetch("http://${HTTP}/healthz").then(async (answer) => console.log(answer.status, await answer.text()))`;

export async function findingsAt({ router }, eid = undefined) {
  const rows = [];
  for await (const row of ask(router.node.file.replace(/\.yaml$/, ".state"), { command: "doctor", eid }))
    rows.push(row);
  return rows.map(({ level, check, subject, message }) => `${level} (${check}) ${subject}: ${message}`);
}

export const healthAt = async ({ router }) => (await router.execute(process.execPath, "-e", GET)).stdout;

/** `before` may change the machines and the sites' `settings`. */
export async function startTwo(context, before = undefined) {
  const lab = new Edge(context);
  const [a, b] = [lab.edgeSite(1), lab.edgeSite(2)];
  const decent = { mode: "push", group: "233.252.1.1", key: "group-secret", seeds: [a.router.wan0.ipv4] };
  for (const { settings } of [a, b]) Object.assign(settings, { decent, http: HTTP });
  before?.({ lab, a, b });
  for (const { router, settings, environment = [] } of [a, b]) await router.start(settings, ...environment);
  return { lab, a, b };
}

/**
 * The mistake is made `before` the start, or `after` traffic flows. `named` must match the first finding at the site
 * `at`, and /healthz must fail there. DOCTOR_REPORT names a file for what was printed.
 */
export async function expectNamed({ before, after, at = "a", named, to = "10.2.0.2" }, context) {
  const world = await startTwo(context, before);
  const { lab, a } = world;
  if (after) {
    await expect.poll(() => lab.ping(a.host, to, 1)).toBe(1);
    await expect.poll(() => findingsAt(world[at])).toEqual([]);
  }
  a.host.background(need(context, "ping"), "-nq", "-i", "0.05", "-c", "2000", to);
  const began = Date.now();
  await after?.(world);
  await expect.poll(async () => (await findingsAt(world[at]))[0]).toMatch(named);
  const took = Date.now() - began;
  const { router } = world[at];
  const { status, stdout } = await router.cli("doctor", "-c", router.node.file);
  expect([status, stdout]).toEqual([1, expect.stringMatching(named)]);
  await expect.poll(() => healthAt(world[at])).toMatch(/^503/);
  if (process.env.DOCTOR_REPORT)
    appendFileSync(process.env.DOCTOR_REPORT, `${context.task.name}\t${took} ms\t${stdout.split("\n")[0]}\n`);
}
