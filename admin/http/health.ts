/** Whether other routers can find this node's EIDs. docs/reference/monitoring.md gives the rule. */
import type { MemberView } from "../../decent/push/push-directory.ts";
import type { LispNode } from "../../node/node.ts";
import type { Eid } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { formatIp } from "../../wire/ip.ts";
import type { Survey } from "./survey.ts";
import { inTurns } from "./turns.ts";

export interface Health {
  readonly healthy: boolean;
  /** A line for each system at fault, or one that says all is well. */
  readonly reasons: readonly string[];
}

function andMore([first, ...rest]: readonly string[]): string {
  return rest.length > 0 ? `${first} and ${rest.length} more` : String(first);
}

async function unconfirmed({ confirmers }: Survey, counts: (server: string) => boolean): Promise<string[]> {
  const eids: string[] = [];
  await inTurns(confirmers, ([eid, servers]) => servers.some(counts) || eids.push(eid));
  return eids;
}

async function checkConfirmed(survey: Survey): Promise<string | undefined> {
  const eids = await unconfirmed(survey, () => true);
  return eids.length > 0 ? `no Map-Server confirms ${andMore(eids)}` : undefined;
}

/** When its only partner falls silent, a node cannot tell which of them failed. When several do, it is the node. */
function checkJoined({ joins }: Survey, others: readonly MemberView[]): string | undefined {
  const addresses = others.map(({ address }) => address);
  if (addresses.some((address) => joins.get(address)?.state === "registered")) return undefined;
  const neverLetIn = others.every(({ address }) => joins.get(address)?.age === undefined);
  const seeds = others.filter(({ state }) => state === "seed").map(({ address }) => address);
  if (neverLetIn && seeds.length > 0) return `no seed has let this node into the group: ${andMore(seeds)}`;
  return others.length > 1 ? `no other member answers: ${andMore(addresses)}` : undefined;
}

/** A member always confirms its own EIDs, and that helps no other router. */
async function checkGroup(node: LispNode, survey: Survey): Promise<string | undefined> {
  const { registerInterval, registrationTimeout } = node.config;
  const own = node.context.network.rlocs.map(formatIp);
  const listed = new Map(survey.system.decent.push?.list().map((member) => [member.address, member]));
  const others = [...listed.values()].filter(({ state }) => state !== "self");
  const problem = checkJoined(survey, others) ?? (await checkConfirmed(survey));
  if (problem) return problem;
  // What a dead partner confirmed lapses piece by piece over one interval, and that is no refusal.
  const answers = ({ address }: MemberView): boolean => {
    const { state, age = 0 } = survey.joins.get(address) ?? {};
    return (
      state === "registered" && (age + 1) * 1000 <= Math.max(registrationTimeout - registerInterval, 1000)
    );
  };
  if (others.length < 2 && !others.some(answers)) return undefined;
  const eids = await unconfirmed(survey, (server) => !own.includes(server));
  return eids.length > 0 ? `no other member confirms ${andMore(eids)}` : undefined;
}

/** A prefix that spans several sets can be found only in those that hold it. */
async function checkSets({ system, confirmers, states }: Survey): Promise<string | undefined> {
  const { pull } = system.decent;
  const modulus = pull?.hash?.settings.modulus;
  const allAnswer = states.registering + states.unanswered === 0;
  if (!pull || !modulus || (allAnswer && pull.list().every(({ problem }) => !problem))) return undefined;
  const lacksSet = (eid: Eid): boolean => {
    const servers = confirmers.get(formatEid(eid));
    if (!servers) return false;
    return pull.setsUnder(modulus, eid).some((set) => !set.some((ip) => servers.includes(formatIp(ip))));
  };
  const eids: string[] = [];
  await inTurns(system.store.list("local"), ({ eid }) => lacksSet(eid) && eids.push(formatEid(eid)));
  return eids.length > 0 ? `no server of one of its sets confirms ${andMore(eids)}` : undefined;
}

async function checkSystem(node: LispNode, survey: Survey): Promise<string | undefined> {
  const { push, group } = survey.system.decent;
  if (!push) return (await checkConfirmed(survey)) ?? checkSets(survey);
  return group?.eid ? checkGroup(node, survey) : `the group's name ${group?.name} has no address`;
}

export async function healthOf(node: LispNode, surveys: readonly Survey[]): Promise<Health> {
  if (node.stopping) return { healthy: false, reasons: ["the node is stopping"] };
  const reasons: string[] = [];
  for (const survey of surveys) {
    const problem = await checkSystem(node, survey);
    if (problem) reasons.push(surveys.length > 1 ? `${survey.system.config.name}: ${problem}` : problem);
  }
  if (reasons.length > 0) return { healthy: false, reasons };
  const count = surveys.reduce((total, { confirmers }) => total + confirmers.size, 0);
  const summary = count === 1 ? "1 EID is registered" : `${count} EIDs are registered`;
  return { healthy: true, reasons: [count > 0 ? summary : "there is no EID to register"] };
}
