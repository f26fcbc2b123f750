/** One pass over a system's own registrations, for the health check, the metrics and the page. */

import type { MappingSystem } from "../../node/mapping-system.ts";
import type { LispNode } from "../../node/node.ts";
import { formatEid } from "../../wire/eid-text.ts";
import type { RegistrationView } from "../../xtr/etr/registrar.ts";
import { inTurns } from "./turns.ts";

export interface ServerSurvey {
  confirmed: number;
  unanswered: number;
  /** Seconds since the last Map-Register that it acknowledged; Infinity for never. */
  age: number;
}

export interface Survey {
  readonly system: MappingSystem;
  /** Pairs of an EID and a Map-Server. The registration that makes the node a member is not among them. */
  readonly states: Record<RegistrationView["state"], number>;
  /** For each EID that the node registers, the Map-Servers that confirm it. */
  readonly confirmers: Map<string, string[]>;
  readonly servers: Map<string, ServerSurvey>;
  /** By address, the state of that registration at each member and contact. */
  readonly joins: Map<string, RegistrationView>;
}

function noteServer({ servers }: Survey, { server, state, age }: RegistrationView): void {
  if (server === undefined) return;
  const tally = servers.get(server) ?? { confirmed: 0, unanswered: 0, age: Number.POSITIVE_INFINITY };
  servers.set(server, tally);
  if (state === "registered") tally.confirmed++;
  if (state === "unanswered") tally.unanswered++;
  tally.age = Math.min(tally.age, age ?? tally.age);
}

function noteEid({ states, confirmers }: Survey, { eid, server, state }: RegistrationView): void {
  states[state]++;
  if (state === "withdrawing") return;
  const servers = confirmers.get(eid) ?? [];
  confirmers.set(eid, servers);
  if (state === "registered" && server) servers.push(server);
}

async function take(system: MappingSystem): Promise<Survey> {
  const { push, group } = system.decent;
  const ownGroup = push && group?.eid && formatEid(group.eid);
  const survey: Survey = {
    system,
    states: { registered: 0, registering: 0, unanswered: 0, withdrawing: 0, "no-map-server": 0 },
    confirmers: new Map(),
    servers: new Map(),
    joins: new Map(),
  };
  await inTurns(system.registrar.list(), (row) => {
    noteServer(survey, row);
    if (row.eid !== ownGroup) noteEid(survey, row);
    else if (row.server) survey.joins.set(row.server, row);
  });
  return survey;
}

const underWay = new WeakMap<LispNode, Promise<Survey[]>>();

/** One for each system, the core's first. Requests that overlap share a pass, so many clients cost no more than one. */
export function surveysOf(node: LispNode): Promise<Survey[]> {
  const pass =
    underWay.get(node) ?? Promise.all(node.systems.all.map(take)).finally(() => underWay.delete(node));
  underWay.set(node, pass);
  return pass;
}
