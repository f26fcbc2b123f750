/**
 * The one loss that no Map-Server without a disk can prevent: a change whose only holder is killed. Here
 * alone the soak reads the nodes' tables, since a server that is aligning does not say what it lacks.
 */
import type { RecordView } from "../../wire/describe.ts";
import { locatorsOf, NEGATIVE } from "./observer.ts";
import type { Router } from "./router.ts";
import type { System } from "./systems.ts";

/** A node that waits for DNS is not yet ready, but takes registrations by its saved answers, so all are asked. */
async function tableOf(router: Router): Promise<ReadonlyMap<string, string> | undefined> {
  const records = await router.ask<RecordView>({ command: "show", topic: "mappings" }).catch(() => undefined);
  return records && new Map(records.map((record) => [record.eid, locatorsOf(record).join(" ")]));
}

/**
 * Returns the test of whether `doomed` has an answer for an EID that no other of its Map-Servers has.
 * `emptied` have been killed since the last audit, so an EID that they lack is no sign of its withdrawal.
 */
export async function soleCopies(
  system: System,
  doomed: Router,
  emptied: ReadonlySet<Router>,
): Promise<(eid: string, answer: string) => boolean> {
  const tables = new Map<Router, ReadonlyMap<string, string> | undefined>();
  for (const router of system.members) tables.set(router, await tableOf(router));
  return (eid, answer) => {
    const having = system
      .holdersOf(eid)
      .filter((router) => tables.get(router) && (tables.get(router)?.get(eid) ?? NEGATIVE) === answer)
      .filter((router) => router === doomed || answer !== NEGATIVE || !emptied.has(router));
    return having.length === 1 && having[0] === doomed;
  };
}
