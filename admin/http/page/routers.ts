/** The routers of a mapping system, each with its state as this node sees it. */
import type { SetView } from "../../../decent/pull/pull-directory.ts";
import type { MemberView } from "../../../decent/push/push-directory.ts";
import type { LispNode } from "../../../node/node.ts";
import { formatIp } from "../../../wire/ip.ts";
import type { RegistrationSummary } from "../registration-summary.ts";
import type { Tone } from "./parts.ts";

export interface DisplayState {
  readonly tone: Tone;
  readonly state: string;
}

export interface Router extends DisplayState {
  readonly address: string;
}

const SELF: DisplayState = { tone: "self", state: "this node" };

const MEMBERS: Readonly<Record<MemberView["state"], DisplayState>> = {
  self: SELF,
  member: { tone: "good", state: "member" },
  "map-server": { tone: "good", state: "map-server" },
  unreachable: { tone: "bad", state: "unreachable" },
  remembered: { tone: "bad", state: "timed out" },
  seed: { tone: "idle", state: "seed" },
  "heard-of": { tone: "idle", state: "heard of" },
  listed: { tone: "idle", state: "listed" },
};

/** A router's problem, if any, judging by how it answers this node's Map-Registers. */
function problemState(
  { config }: LispNode,
  { servers }: RegistrationSummary,
  address: string,
): DisplayState | undefined {
  const { confirmed = 0, unanswered = 0, age = 0 } = servers.get(address) ?? {};
  if (unanswered > 0 && confirmed === 0) return { tone: "bad", state: "no answer" };
  if (unanswered > 0) return { tone: "warn", state: "confirms some" };
  // The router has not confirmed the latest refresh, but the registrations there have not yet expired.
  const late = confirmed > 0 && age * 1000 > 1.5 * config.registerInterval;
  return late ? { tone: "warn", state: "late" } : undefined;
}

export function groupMembers(
  node: LispNode,
  summary: RegistrationSummary,
  members: readonly MemberView[],
): Router[] {
  return members.map(({ address, state }) => {
    const answers =
      state === "member" || state === "map-server" || (state === "seed" && summary.memberships.has(address));
    return { address, ...((answers && problemState(node, summary, address)) || MEMBERS[state]) };
  });
}

/** A node learns a server's state only by registering with it. */
export function mapServers(
  node: LispNode,
  summary: RegistrationSummary,
  addresses: Iterable<string>,
): Router[] {
  const own = node.context.network.rlocs.map(formatIp);
  const displayState = (address: string): DisplayState => {
    if (own.includes(address)) return SELF;
    const tally = summary.servers.get(address);
    const usual: DisplayState = tally?.confirmed
      ? { tone: "good", state: "confirms" }
      : { tone: "idle", state: tally ? "registering" : "not used" };
    return problemState(node, summary, address) ?? usual;
  };
  return [...new Set(addresses)].map((address) => ({ address, ...displayState(address) }));
}

export interface PullSet extends SetView, DisplayState {}

export function withSetStates(sets: readonly SetView[], servers: readonly Router[]): PullSet[] {
  const tones = new Map(servers.map(({ address, tone }) => [address, tone]));
  const displayState = ({ problem, self, servers: addresses }: SetView): DisplayState => {
    const own = addresses.map((address) => tones.get(address));
    if (own.every((tone) => tone === "bad")) return { tone: "bad", state: "no server" };
    if (problem || own.includes("bad") || own.includes("warn")) return { tone: "warn", state: "impaired" };
    return self ? { tone: "self", state: "served here" } : { tone: "good", state: "served elsewhere" };
  };
  return sets.map((set) => ({ ...set, ...displayState(set) }));
}

const WORST_FIRST: readonly Tone[] = ["bad", "warn", "self", "good", "idle"];

export function worstFirst<T extends DisplayState>(items: readonly T[]): T[] {
  return items.toSorted((a, b) => WORST_FIRST.indexOf(a.tone) - WORST_FIRST.indexOf(b.tone));
}
