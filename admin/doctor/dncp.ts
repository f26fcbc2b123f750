/** The checks of DNCP: its connections, and the settings in which the members differ. */

import type { DncpNode } from "../../decent/dncp/dncp-node.ts";
import { FINGERPRINTED } from "../../decent/dncp/settings.ts";
import type { MappingSystem } from "../../node/mapping-system.ts";
import { type Finding, note, problem } from "./finding.ts";

export function* checkDncp(dncp: DncpNode, { config: { directory } }: MappingSystem): Generator<Finding> {
  const { connections, resharder } = dncp;
  for (const { address, problem: cause } of connections.problems()) yield problem("dncp", address, cause);
  const [self, ...others] = dncp.list();
  if (others.length === 0)
    yield note("dncp", "this node", "it knows no other member, so nothing is compared");
  for (const { rlocs, node, version, differences } of others) {
    const subject = rlocs[0] ?? node;
    for (const { setting, theirs, ours } of differences) {
      const message = FINGERPRINTED.includes(setting)
        ? `its ${setting} differ from this node's`
        : `its ${setting} is ${theirs}, and this node's is ${ours}`;
      yield { ...problem("agreement", subject, message), setting };
    }
    if (version !== self?.version)
      yield note("agreement", subject, `it runs version ${version}, and this node ${self?.version}`);
  }
  if (!resharder || directory.mode !== "pull") return;
  const change = resharder.describe();
  if (resharder.modulus === undefined)
    yield problem("agreement", "this node", "it has no modulus, and no member has given it one");
  else if (change && resharder.underWay)
    yield note(
      "reshard",
      `${change.from} to ${change.to}`,
      `in phase ${change.phase}; ${change.waiting[0] ?? "moving on"}`,
    );
  else if (directory.modulus && directory.modulus !== resharder.modulus)
    yield note(
      "reshard",
      "this node",
      `the members changed the modulus to ${resharder.modulus}, which overrides the ${directory.modulus} in the file`,
    );
}
