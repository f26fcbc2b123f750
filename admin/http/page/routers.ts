/** The routers of a mapping system, each with its state as this node sees it. */
import type { SetView } from "../../../decent/pull/pull-directory.ts";
import type { MemberView } from "../../../decent/push/push-directory.ts";
import type { LispNode } from "../../../node/node.ts";
import { formatIp } from "../../../wire/ip.ts";
import type { Survey } from "../survey.ts";
import type { Tone } from "./parts.ts";

export interface Standing {
  readonly tone: Tone;
  readonly state: string;
}

export interface Router extends Standing {
  readonly address: string;
}

const SELF: Standing = { tone: "self", state: "this node" };

const MEMBERS: Readonly<Record<MemberView["state"], Standing>> = {
  self: SELF,
  member: { tone: "good", state: "member" },
  "map-server": { tone: "good", state: "map-server" },
  unreachable: { tone: "bad", state: "unreachable" },
  remembered: { tone: "bad", state: "timed out" },
  seed: { tone: "idle", state: "seed" },
  "heard-of": { tone: "idle", state: "heard of" },
  listed: { tone: "idle", state: "listed" },
};

/** What this node's own registrations say against a router. */
function trouble({ config }: LispNode, { servers }: Survey, address: string): Standing | undefined {
  const { confirmed = 0, unanswered = 0, age = 0 } = servers.get(address) ?? {};
  if (unanswered > 0 && confirmed === 0) return { tone: "bad", state: "no answer" };
  if (unanswered > 0) return { tone: "warn", state: "confirms some" };
  // It has missed a refresh, and its registrations have yet to run out.
  const late = confirmed > 0 && age * 1000 > 1.5 * config.registerInterval;
  return late ? { tone: "warn", state: "late" } : undefined;
}

export function groupMembers(node: LispNode, survey: Survey, members: readonly MemberView[]): Router[] {
  return members.map(({ address, state }) => {
    const answers =
      state === "member" || state === "map-server" || (state === "seed" && survey.joins.has(address));
    return { address, ...((answers && trouble(node, survey, address)) || MEMBERS[state]) };
  });
}

/** A node learns a server's state only by registering with it. */
export function mapServers(node: LispNode, survey: Survey, addresses: Iterable<string>): Router[] {
  const own = node.context.network.rlocs.map(formatIp);
  const standing = (address: string): Standing => {
    if (own.includes(address)) return SELF;
    const tally = survey.servers.get(address);
    const usual: Standing = tally?.confirmed
      ? { tone: "good", state: "confirms" }
      : { tone: "idle", state: tally ? "registering" : "not used" };
    return trouble(node, survey, address) ?? usual;
  };
  return [...new Set(addresses)].map((address) => ({ address, ...standing(address) }));
}

export interface PullSet extends SetView, Standing {}

export function judgeSets(sets: readonly SetView[], servers: readonly Router[]): PullSet[] {
  const tones = new Map(servers.map(({ address, tone }) => [address, tone]));
  const standing = ({ problem, self, servers: addresses }: SetView): Standing => {
    const own = addresses.map((address) => tones.get(address));
    if (own.every((tone) => tone === "bad")) return { tone: "bad", state: "no server" };
    if (problem || own.includes("bad") || own.includes("warn")) return { tone: "warn", state: "impaired" };
    return self ? { tone: "self", state: "served here" } : { tone: "good", state: "served elsewhere" };
  };
  return sets.map((set) => ({ ...set, ...standing(set) }));
}

const WORST_FIRST: readonly Tone[] = ["bad", "warn", "self", "good", "idle"];

export function worstFirst<T extends Standing>(items: readonly T[]): T[] {
  return items.toSorted((a, b) => WORST_FIRST.indexOf(a.tone) - WORST_FIRST.indexOf(b.tone));
}
