/** The checks of one mapping system: its DNS names, and the Map-Servers and members that do not answer. */

import { GAP_CAUSES } from "../../mapserver/gaps.ts";
import type { MappingSystem } from "../../node/mapping-system.ts";
import type { Ip } from "../../wire/ip.ts";
import { CONTROL_PORT, DATA_PORT, parseIp } from "../../wire/ip.ts";
import { type Finding, note, problem } from "./finding.ts";
import { natAdvice } from "./nat.ts";

export function* checkSystem(
  { decent: { pull, push, group, names }, registrar, scsp, gaps }: MappingSystem,
  rlocs: readonly Ip[],
): Generator<Finding> {
  const waiting = gaps.longCause;
  if (waiting)
    yield note(
      "registration",
      "this node",
      `it holds back some answers, for a minute at most: ${GAP_CAUSES[waiting]}`,
    );
  for (const set of pull?.list() ?? []) if (set.problem) yield problem("dns", set.name, set.problem);
  for (const { name, problem: cause } of names.list()) if (cause) yield problem("dns", name, cause);
  if (group && !group.eid) yield problem("dns", group.name, "the group's name gives no multicast address");
  const unconfirmed = new Map<string, { first: string; count: number }>();
  for (const { eid, server = "", state, membership } of registrar.list()) {
    // An unanswered membership registration is not a problem: the node keeps trying to contact former members
    // for days.
    if (state !== "no-map-server" && (state !== "unanswered" || membership)) continue;
    const { first = eid, count = 0 } = unconfirmed.get(server) ?? {};
    unconfirmed.set(server, { first, count: count + 1 });
  }
  for (const [server, { first, count }] of unconfirmed) {
    const eids = count > 1 ? `${first} and ${count - 1} more` : first;
    yield server
      ? problem(
          "registration",
          server,
          `it does not confirm ${eids}: ${natAdvice(rlocs, parseIp(server))}it is down, UDP port ${push?.isMember(parseIp(server)) ? DATA_PORT : CONTROL_PORT} to it is blocked, or it refuses them; doctor there names a refusal`,
        )
      : problem("registration", eids, "no Map-Server is known");
  }
  for (const { peer, problem: cause } of scsp?.list() ?? []) if (cause) yield problem("scsp", peer, cause);
}

export function* checkGroup(
  { decent, config: { directory } }: MappingSystem,
  rlocs: readonly Ip[],
): Generator<Finding> {
  const members = decent.push?.list() ?? [];
  const seeds = members.filter(({ state }) => state === "seed").map(({ address }) => address);
  if (directory.mode === "push" && seeds.length > 0 && !members.some(({ state }) => state === "member"))
    yield problem(
      "registration",
      seeds.join(", "),
      `no seed has let this node into the group: ${natAdvice(rlocs, parseIp(seeds[0] ?? ""))}they are down, UDP port ${CONTROL_PORT} to them is blocked, or they refuse it for its group, its key or its xTR-ID; doctor there names a refusal`,
    );
}
