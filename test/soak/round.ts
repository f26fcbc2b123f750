/** Carries out the faults of one round while the EIDs change. */
import { setTimeout as sleep } from "node:timers/promises";
import type { Findings } from "./findings.ts";
import type { Kill, Spell } from "./plan.ts";
import type { Router } from "./router.ts";
import { CALM, impose } from "./weather.ts";
import type { Workload } from "./workload.ts";

function describe({ duration, loss, islands }: Spell): string {
  const cuts = islands
    .filter(({ length }) => length > 0)
    .map((island) => island.map((ip) => ip.split(".")[3]));
  return `${(duration / 1000).toFixed(1)} s of ${loss}% loss${cuts.map((hosts) => `; cut off: ${hosts}`).join("")}`;
}

async function endure(spell: Spell, workloads: readonly Workload[], findings: Findings): Promise<void> {
  const doomed = new Set<Router>();
  const update = (): void =>
    impose({ ...spell, islands: [...spell.islands, ...[...doomed].map(({ address }) => [address])] });
  const kill = async ({ router, after, downFor }: Kill): Promise<void> => {
    await sleep(after);
    doomed.add(router);
    update();
    await workloads.find(({ system }) => system.routers.includes(router))?.kill(router);
    findings.note(`kill -9 ${router.name}, for ${(downFor / 1000).toFixed(1)} s`);
    doomed.delete(router);
    update();
    await sleep(downFor);
    router.start();
  };
  findings.note(describe(spell));
  findings.count("spells with loss", Number(spell.loss > 0));
  findings.count("partitions", spell.islands.filter(({ length }) => length > 0).length);
  update();
  await Promise.all([sleep(spell.duration), ...spell.kills.map(kill)]);
}

export async function playRound(
  spells: readonly Spell[],
  workloads: readonly Workload[],
  findings: Findings,
): Promise<void> {
  const changes = workloads.flatMap((workload) => workload.keepChanging());
  for (const spell of spells) await endure(spell, workloads, findings);
  // No new change begins after the repair, where it could cover up an earlier loss.
  const stopped = Promise.all(changes.map((stop) => stop()));
  impose(CALM);
  await stopped;
  for (const { system } of workloads) for (const router of system.routers) await router.ready();
  findings.count("rounds");
}
