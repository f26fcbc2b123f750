/** Whether other routers can find this node's EIDs, and no traffic is being lost. docs/reference/monitoring.md gives the rule. */
import type { MemberView } from "../../decent/push/push-directory.ts";
import type { LispNode } from "../../node/node.ts";
import type { Eid } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { formatIp } from "../../wire/ip.ts";
import { readFirewall } from "../doctor/firewall.ts";
import { losses } from "../doctor.ts";
import { forEachYielding } from "./for-each-yielding.ts";
import type { RegistrationSummary } from "./registration-summary.ts";

/** How old the firewall's rules may be, so that requests cannot make the node run nft all the time. */
const FIREWALL_AGE = 5000;
const MAX_LOSSES = 5;

export interface Health {
  readonly healthy: boolean;
  /** A line for each problem, or a single line if the node is healthy. */
  readonly reasons: readonly string[];
}

function andMore([first, ...rest]: readonly string[]): string {
  return rest.length > 0 ? `${first} and ${rest.length} more` : String(first);
}

async function unconfirmed(
  { confirmedBy }: RegistrationSummary,
  counts: (server: string) => boolean,
): Promise<string[]> {
  const eids: string[] = [];
  await forEachYielding(confirmedBy, ([eid, servers]) => servers.some(counts) || eids.push(eid));
  return eids;
}

async function checkConfirmed(summary: RegistrationSummary): Promise<string | undefined> {
  const eids = await unconfirmed(summary, () => true);
  return eids.length > 0 ? `no Map-Server confirms ${andMore(eids)}` : undefined;
}

/**
 * Checks that another router of the push group confirms this node's membership. If the only other member
 * stops answering, the node cannot tell which of the two has failed, and stays healthy. If there are several
 * and none answers, the fault is taken to be this node's.
 */
function checkJoined(
  { memberships }: RegistrationSummary,
  others: readonly MemberView[],
): string | undefined {
  const addresses = others.map(({ address }) => address);
  if (addresses.some((address) => memberships.get(address)?.state === "registered")) return undefined;
  const neverAdmitted = others.every(({ address }) => memberships.get(address)?.age === undefined);
  const seeds = others.filter(({ state }) => state === "seed").map(({ address }) => address);
  if (neverAdmitted && seeds.length > 0) return `no seed has let this node into the group: ${andMore(seeds)}`;
  return others.length > 1 ? `no other member answers: ${andMore(addresses)}` : undefined;
}

/**
 * The checks for push mode. A member always confirms its own EIDs, but the others answer lookups from their
 * own tables, so each EID must also be confirmed by another member.
 */
async function checkGroup(node: LispNode, summary: RegistrationSummary): Promise<string | undefined> {
  const { registerInterval, registrationTimeout } = node.config;
  const own = node.context.network.rlocs.map(formatIp);
  const listed = new Map(summary.system.decent.push?.list().map((member) => [member.address, member]));
  const others = [...listed.values()].filter(({ state }) => state !== "self");
  const problem = checkJoined(summary, others) ?? (await checkConfirmed(summary));
  if (problem) return problem;
  // When the only other member dies, its confirmations expire one by one over a register interval. That must
  // not look as if it were refusing those EIDs, so it stops counting as answering one interval before its
  // confirmation of the membership expires.
  const answers = ({ address }: MemberView): boolean => {
    const { state, age = 0 } = summary.memberships.get(address) ?? {};
    return (
      state === "registered" && (age + 1) * 1000 <= Math.max(registrationTimeout - registerInterval, 1000)
    );
  };
  if (others.length < 2 && !others.some(answers)) return undefined;
  const eids = await unconfirmed(summary, (server) => !own.includes(server));
  return eids.length > 0 ? `no other member confirms ${andMore(eids)}` : undefined;
}

/**
 * The check for pull mode. A prefix may be registered with several Map-Server sets. A lookup goes to only one
 * of them, so a server in each set must confirm the prefix.
 */
async function checkSets({ system, confirmedBy, states }: RegistrationSummary): Promise<string | undefined> {
  const { pull } = system.decent;
  const modulus = pull?.hash?.settings.modulus;
  const allAnswer = states.registering + states.unanswered === 0;
  if (!pull || !modulus || (allAnswer && pull.list().every(({ problem }) => !problem))) return undefined;
  const lacksSet = (eid: Eid): boolean => {
    const servers = confirmedBy.get(formatEid(eid));
    if (!servers) return false;
    return pull.setsUnder(modulus, eid).some((set) => !set.some((ip) => servers.includes(formatIp(ip))));
  };
  const eids: string[] = [];
  await forEachYielding(system.store.list("local"), ({ eid }) => lacksSet(eid) && eids.push(formatEid(eid)));
  return eids.length > 0 ? `no server of one of its sets confirms ${andMore(eids)}` : undefined;
}

async function checkSystem(node: LispNode, summary: RegistrationSummary): Promise<string | undefined> {
  const { push, group } = summary.system.decent;
  if (!push) return (await checkConfirmed(summary)) ?? checkSets(summary);
  return group?.eid ? checkGroup(node, summary) : `the group's name ${group?.name} has no address`;
}

export async function healthOf(node: LispNode, summaries: readonly RegistrationSummary[]): Promise<Health> {
  if (node.stopping) return { healthy: false, reasons: ["the node is stopping"] };
  await readFirewall(node, FIREWALL_AGE);
  const reasons = losses(node)
    .slice(0, MAX_LOSSES)
    .map(({ subject, message }) => `${subject}: ${message}`);
  for (const summary of summaries) {
    const problem = await checkSystem(node, summary);
    if (problem) reasons.push(summaries.length > 1 ? `${summary.system.config.name}: ${problem}` : problem);
  }
  if (reasons.length > 0) return { healthy: false, reasons };
  const count = summaries.reduce((total, { confirmedBy }) => total + confirmedBy.size, 0);
  const registered = count === 1 ? "1 EID is registered" : `${count} EIDs are registered`;
  return { healthy: true, reasons: [count > 0 ? registered : "there is no EID to register"] };
}
