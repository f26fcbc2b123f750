/** The checks behind the `doctor` command: every problem that the running node can detect. */

import { bytesToHex } from "@noble/hashes/utils.js";
import type { DncpNode } from "../decent/dncp/dncp-node.ts";
import { FINGERPRINTED } from "../decent/dncp/settings.ts";
import type { DropReason } from "../host/drop-reasons.ts";
import { linkProblem } from "../host/machine.ts";
import { GAP_CAUSES } from "../mapserver/gaps.ts";
import type { MappingSystem } from "../node/mapping-system.ts";
import { namedInterfaces } from "../node/named-interfaces.ts";
import type { LispNode } from "../node/node.ts";
import { formatRloc } from "../peer/rloc-setting.ts";
import { formatEid } from "../wire/eid-text.ts";
import { formatIp } from "../wire/ip.ts";

export interface Finding {
  /** A "note" is for information only, and does not mean that anything is wrong. */
  readonly level: "problem" | "note";
  readonly check:
    | "rloc"
    | "interface"
    | "routing"
    | "path"
    | "dns"
    | "registration"
    | "refusal"
    | "scsp"
    | "dncp"
    | "agreement"
    | "reshard"
    | "nerd"
    | "clock"
    | "reload";
  /** The node, name or EID that it is about. */
  readonly subject: string;
  readonly setting?: string;
  readonly message: string;
}

const REFUSALS: readonly DropReason[] = [
  "no-site",
  "unknown-key-id",
  "algorithm-refused",
  "bad-mac",
  "table-full",
  "loop",
];

const problem = (check: Finding["check"], subject: string, message: string): Finding => ({
  level: "problem",
  check,
  subject,
  message,
});
const note = (check: Finding["check"], subject: string, message: string): Finding => ({
  level: "note",
  check,
  subject,
  message,
});

function* checkSystem({
  decent: { pull, group, names },
  registrar,
  scsp,
  gaps,
}: MappingSystem): Generator<Finding> {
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
          `it does not confirm ${eids}: it is down, cut off, or refuses them; run doctor there`,
        )
      : problem("registration", eids, "no Map-Server is known");
  }
  for (const { peer, problem: cause } of scsp?.list() ?? []) if (cause) yield problem("scsp", peer, cause);
}

function* checkGroup({ decent, config: { directory } }: MappingSystem): Generator<Finding> {
  const members = decent.push?.list() ?? [];
  const seeds = members.filter(({ state }) => state === "seed").map(({ address }) => address);
  if (directory.mode === "push" && seeds.length > 0 && !members.some(({ state }) => state === "member"))
    yield problem(
      "registration",
      seeds.join(", "),
      "no seed has let this node into the group: they are down, or refuse it for its group, its key or its xTR-ID; run doctor there",
    );
}

function* checkDncp(dncp: DncpNode, { config: { directory } }: MappingSystem): Generator<Finding> {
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

function* checkMachine({ rlocs, config, systems, host: { machine } }: LispNode): Generator<Finding> {
  for (const { setting, problem: cause } of rlocs.statuses)
    if (cause) yield problem("rloc", formatRloc(setting), `${cause}; the node waits for it`);
  const ofEids = new Set<string | undefined>();
  for (const {
    config: { eids },
    eidInterfaces,
  } of systems.all) {
    for (const options of eids) {
      const cause = eidInterfaces.problemOf(options);
      ofEids.add(options.interface);
      if (cause) yield problem("interface", formatEid(options.eid), `it is not registered, because ${cause}`);
    }
  }
  for (const name of new Set(namedInterfaces(config).map((each) => each.name))) {
    const cause = ofEids.has(name) ? undefined : linkProblem(name, machine.links);
    if (cause) yield problem("interface", name, cause);
  }
  for (const cause of machine.problems) yield problem("routing", "this node", cause);
}

function* checkPaths({ dataPlane }: LispNode): Generator<Finding> {
  for (const { from, to, state, dataBlocked, mtu, probedMtu } of dataPlane?.reachability.paths ?? []) {
    const [subject, source] = [formatIp(to), formatIp(from)];
    if (dataBlocked)
      yield problem(
        "path",
        subject,
        `from ${source} it answers on UDP port 4342 and not on 4341; open that port in the firewalls between`,
      );
    else if (state === "down")
      yield problem("path", subject, `it does not answer RLOC-probes from ${source}`);
    else if (probedMtu < mtu)
      yield note(
        "path",
        subject,
        `from ${source}, packets over ${probedMtu} bytes are lost without an ICMP error, so the node keeps to that size`,
      );
  }
}

export function* doctor(node: LispNode): Generator<Finding> {
  const { systems, context, config, dncp, host, duplicates, reloadFailed } = node;
  yield* checkMachine(node);
  yield* checkPaths(node);
  if (reloadFailed)
    yield problem("reload", "this node", "its file was refused at the last reload; reload again to see why");
  for (const { owner, accepted, refused } of duplicates.list())
    yield problem(
      "refusal",
      formatIp(refused),
      `it has the same xTR-ID as ${formatIp(accepted)}, ${owner.identity && bytesToHex(owner.identity.xtrId)}, so it is refused here: ` +
        "one state directory is a copy of the other; stop the router with the copy, and remove its identity.json",
    );
  const clock = host.knownTime?.problem;
  if (clock) yield problem("clock", "this node", clock);
  for (const system of systems.all) yield* [...checkSystem(system), ...checkGroup(system)];
  // A refused router keeps retrying, so a refusal that has not recurred within two register intervals is no
  // longer a problem.
  for (const { reason, peer = "this node", detail } of context.drops.list(2 * config.registerInterval))
    if (REFUSALS.includes(reason)) yield problem("refusal", peer, `refused here lately: ${detail}`);
  for (const copy of host.nerd?.list() ?? [])
    if (copy.problem) yield problem("nerd", copy.name, copy.problem);
  if (dncp) yield* checkDncp(dncp, systems.core);
}
