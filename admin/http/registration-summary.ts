/**
 * Summarises the state of this node's own registrations in each mapping system. The health check, the metrics
 * and the status page all work from this summary.
 */

import type { MappingSystem } from "../../node/mapping-system.ts";
import type { LispNode } from "../../node/node.ts";
import { formatEid } from "../../wire/eid-text.ts";
import type { RegistrationView } from "../../xtr/etr/registrar.ts";
import { forEachYielding } from "./for-each-yielding.ts";

export interface ServerSummary {
  confirmed: number;
  unanswered: number;
  /** Seconds since the last Map-Register that it acknowledged; Infinity for never. */
  age: number;
}

export interface RegistrationSummary {
  readonly system: MappingSystem;
  /**
   * How many pairs of an EID and a Map-Server are in each state. The registration of the node's membership of
   * a push group is not counted.
   */
  readonly states: Record<RegistrationView["state"], number>;
  /** For each EID that the node registers, the Map-Servers that confirm it. */
  readonly confirmedBy: Map<string, string[]>;
  readonly servers: Map<string, ServerSummary>;
  /**
   * The state of the membership registration at each member, or other router that the node is trying to
   * contact, by that router's address.
   */
  readonly memberships: Map<string, RegistrationView>;
}

function countForServer({ servers }: RegistrationSummary, { server, state, age }: RegistrationView): void {
  if (server === undefined) return;
  const tally = servers.get(server) ?? { confirmed: 0, unanswered: 0, age: Number.POSITIVE_INFINITY };
  servers.set(server, tally);
  if (state === "registered") tally.confirmed++;
  if (state === "unanswered") tally.unanswered++;
  tally.age = Math.min(tally.age, age ?? tally.age);
}

function countForEid(
  { states, confirmedBy }: RegistrationSummary,
  { eid, server, state }: RegistrationView,
): void {
  states[state]++;
  if (state === "withdrawing") return;
  const servers = confirmedBy.get(eid) ?? [];
  confirmedBy.set(eid, servers);
  if (state === "registered" && server) servers.push(server);
}

async function summarise(system: MappingSystem): Promise<RegistrationSummary> {
  const { push, group } = system.decent;
  const ownGroup = push && group?.eid && formatEid(group.eid);
  const summary: RegistrationSummary = {
    system,
    states: { registered: 0, registering: 0, unanswered: 0, withdrawing: 0, "no-map-server": 0 },
    confirmedBy: new Map(),
    servers: new Map(),
    memberships: new Map(),
  };
  await forEachYielding(system.registrar.list(), (row) => {
    countForServer(summary, row);
    if (row.eid !== ownGroup) countForEid(summary, row);
    else if (row.server) summary.memberships.set(row.server, row);
  });
  return summary;
}

const underWay = new WeakMap<LispNode, Promise<RegistrationSummary[]>>();

/**
 * A summary for each mapping system, the core's first. Concurrent callers share one pass over the
 * registrations, so many HTTP clients cost no more than one.
 */
export function summariesOf(node: LispNode): Promise<RegistrationSummary[]> {
  const pass =
    underWay.get(node) ?? Promise.all(node.systems.all.map(summarise)).finally(() => underWay.delete(node));
  underWay.set(node, pass);
  return pass;
}
