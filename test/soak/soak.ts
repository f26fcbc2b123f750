/** Rounds of faults, each followed by an audit, until the time is up or a claim is broken. */
import { makeLan } from "../../bench/lab.ts";
import { AUDIT_LIMIT } from "./audit.ts";
import type { Context } from "./context.ts";
import { Dice } from "./dice.ts";
import { Findings } from "./findings.ts";
import { Ledger } from "./ledger.ts";
import { MemoryWatch } from "./memory.ts";
import { Observer } from "./observer.ts";
import { planRound } from "./plan.ts";
import { repeat } from "./repeat.ts";
import type { Result } from "./result.ts";
import { playRound } from "./round.ts";
import { makePull, makePush } from "./systems.ts";
import { Workload } from "./workload.ts";

/** For the start, the last round and their audits. */
export const OVERTIME = 2 * AUDIT_LIMIT + 120_000;
const MEMORY_SAMPLES = 120;
const SHORTEST_SAMPLE_PAUSE = 4000;

function makeContext(): Context {
  const findings = new Findings();
  const ledger = new Ledger(findings);
  return { findings, ledger, observer: new Observer(ledger, findings) };
}

async function inspectAll(workloads: readonly Workload[]): Promise<void> {
  for (const { system } of workloads) for (const router of system.routers) await router.inspect();
}

/** Returns the milliseconds that the slower system took. */
async function auditAll(workloads: readonly Workload[], findings: Findings): Promise<number> {
  await inspectAll(workloads);
  if (!findings.passed) return Number.NaN;
  const times = await Promise.all(workloads.map((workload) => workload.audit()));
  const each = workloads.map(({ system }, n) => `${system.name} ${((times[n] ?? 0) / 1000).toFixed(1)} s`);
  findings.note(`audit: ${each.join(", ")}`);
  return Math.max(...times);
}

export async function soak(duration: number, seed: number): Promise<Result> {
  makeLan();
  const [context, dice] = [makeContext(), new Dice(seed)];
  const { findings } = context;
  const systems = [makePush(findings), await makePull(findings)];
  const workloads = systems.map((system) => new Workload(context, system, dice.fork()));
  const memory = new MemoryWatch(systems.flatMap(({ spared }) => spared));
  const audits: number[] = [];
  try {
    for (const workload of workloads) await workload.start();
    await auditAll(workloads, findings);
    const background = [
      ...workloads.flatMap((workload) => workload.keepLookingUp()),
      repeat(Math.max(duration / MEMORY_SAMPLES, SHORTEST_SAMPLE_PAUSE), () => memory.sample()),
    ];
    for (const end = findings.elapsed + duration; findings.passed && findings.elapsed < end; ) {
      await playRound(planRound(workloads, dice), workloads, findings);
      audits.push(await auditAll(workloads, findings));
    }
    for (const stop of background) await stop();
  } catch (error) {
    findings.violate("sound", `the soak could not go on: ${error instanceof Error ? error.stack : error}`);
  }
  await inspectAll(workloads);
  return { seed, findings, audits: audits.filter(Number.isFinite), growth: memory.judge(findings) };
}
