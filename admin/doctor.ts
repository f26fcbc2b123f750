/**
 * The `doctor` command: every problem that the running node can detect. The checks are in doctor/, and run in the
 * order in which one fault causes another: the machine, its firewall and routes, the mapping system, and last the
 * traffic. So the first finding is the one to mend first. The health check and the page use the same findings.
 */

import { bytesToHex } from "@noble/hashes/utils.js";
import type { DropReason } from "../host/drop-reasons.ts";
import type { LispNode } from "../node/node.ts";
import type { Eid } from "../wire/eid.ts";
import { formatIp } from "../wire/ip.ts";
import { checkDncp } from "./doctor/dncp.ts";
import { type Finding, problem } from "./doctor/finding.ts";
import { checkFirewall, readFirewall } from "./doctor/firewall.ts";
import { follow } from "./doctor/follow.ts";
import { localSubnets } from "./doctor/lans.ts";
import { checkMachine } from "./doctor/machine.ts";
import { checkGroup, checkSystem } from "./doctor/mapping-system.ts";
import { checkTranslated } from "./doctor/nat.ts";
import { checkOverlaps } from "./doctor/overlap.ts";
import { checkRoutes, checkTraffic } from "./doctor/traffic.ts";

/** How long `doctor` waits for the lookups of its own prefixes. */
const LOOKUP_WAIT = 1000;

const REFUSALS: readonly DropReason[] = [
  "no-site",
  "unknown-key-id",
  "algorithm-refused",
  "bad-mac",
  "table-full",
  "loop",
];

function* checkOwnFaults(node: LispNode): Generator<Finding> {
  yield* checkMachine(node);
  yield* checkFirewall(node);
  yield* checkRoutes(node);
  for (const system of node.systems.all) yield* checkTranslated(system);
  yield* checkOverlaps(node);
}

function* checkRefusals({ context, config, duplicates }: LispNode): Generator<Finding> {
  for (const { owner, accepted, refused } of duplicates.list())
    yield problem(
      "refusal",
      formatIp(refused),
      `it has the same xTR-ID as ${formatIp(accepted)}, ${owner.identity && bytesToHex(owner.identity.xtrId)}, so it is refused here: ` +
        "one state directory is a copy of the other; stop the router with the copy, and remove its identity.json",
    );
  // A refused router keeps retrying, so a refusal that has not recurred within two register intervals is no
  // longer a problem.
  for (const { reason, peer = "this node", detail } of context.drops.list(2 * config.registerInterval))
    if (REFUSALS.includes(reason)) yield problem("refusal", peer, `refused here lately: ${detail}`);
}

/** The findings because of which packets are lost. It takes no time to speak of, however large the tables are. */
export function losses(node: LispNode): Finding[] {
  return [...checkOwnFaults(node), ...checkTraffic(node)].filter(({ losesTraffic }) => losesTraffic);
}

export function doctor(node: LispNode): Finding[] {
  const { systems, dncp, host, rlocs, reloadFailed } = node;
  const clock = host.knownTime?.problem;
  const [own, traffic] = [[...checkOwnFaults(node)], [...checkTraffic(node)]];
  const blocked = traffic.filter(({ check }) => check === "path");
  const findings = [
    ...own,
    ...(reloadFailed
      ? [problem("reload", "this node", "its file was refused at the last reload; reload again to see why")]
      : []),
    ...(clock ? [problem("clock", "this node", clock)] : []),
    ...checkRefusals(node),
    ...blocked,
    ...systems.all.flatMap((system) => [
      ...checkSystem(system, rlocs.addresses),
      ...checkGroup(system, rlocs.addresses),
    ]),
    ...(host.nerd?.list() ?? []).flatMap(({ name, problem: cause }) =>
      cause ? [problem("nerd", name, cause)] : [],
    ),
    ...(dncp ? checkDncp(dncp, systems.core) : []),
    ...traffic.filter((finding) => !blocked.includes(finding)),
  ];
  return findings.sort((a, b) => Number(a.level === "note") - Number(b.level === "note"));
}

/** A node that is not the Map-Server of its own prefixes learns only by asking who else has a part of them. */
function lookUpOwn(node: LispNode): Promise<unknown> {
  const { clock } = node.context;
  const lookups = localSubnets(node).flatMap(({ eid, system: { decent, itr } }) =>
    decent.directory.mapResolversFor(eid) === "self"
      ? []
      : [new Promise((resolve) => itr.resolve(eid, resolve))],
  );
  const timeout = new Promise<void>((resolve) => clock.alarm(resolve).by(clock.now() + LOOKUP_WAIT));
  return Promise.race([Promise.all(lookups), timeout]);
}

/** Looks afresh at what the node does not watch. With `eid`, it reports this router's own faults, and then that way. */
export async function examine(node: LispNode, eid?: Eid): Promise<Finding[]> {
  const [steps] = await Promise.all([eid && follow(node, eid), readFirewall(node, 0), lookUpOwn(node)]);
  return steps
    ? [...[...checkOwnFaults(node)].filter(({ losesTraffic }) => losesTraffic), ...steps]
    : doctor(node);
}
