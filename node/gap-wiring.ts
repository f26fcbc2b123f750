/** Tells a Map-Server what it may lack, and tells those who rely on it what has changed. */
import type { PushDirectory } from "../decent/push/push-directory.ts";
import type { Context } from "../host/context.ts";
import { type GapParts, Gaps } from "../mapserver/gaps.ts";
import type { Registrants } from "../mapserver/registrants.ts";
import type { AnsweredItrs } from "../resolver/answered-itrs.ts";
import { isDecentOwner } from "../store/owner.ts";
import type { MappingStore } from "../store/store.ts";
import { asGroup, type Eid, isGroupEid, splitGroup } from "../wire/eid.ts";
import type { Ip } from "../wire/ip.ts";
import { sameRecord } from "../wire/record.ts";
import type { Itr } from "../xtr/itr/itr.ts";
import type { Wiring } from "./directories.ts";
import type { MappingSystem } from "./mapping-system.ts";
import type { Shared } from "./shared.ts";

/**
 * When routers are reminded after a member has joined. Members that join together share a round. The second
 * is for a newcomer that did not yet know this node as a member, and so refused what it passed on.
 */
const ROUNDS = [100, 8000];

export function makeGaps(
  { context, timing }: Shared,
  { push, pull }: Wiring,
  parts: Pick<GapParts, "store" | "registrants" | "sync" | "onClose">,
): Gaps {
  const joined = push && ((): ReturnType<typeof push.joined> => push.joined());
  return new Gaps(context, {
    ...parts,
    timing,
    joined,
    hasPeers: () => push !== undefined || Boolean(pull?.otherServers().length),
  });
}

/** Members see each other start. An outside xTR does not, nor does a member in the other address family. */
function remindForNewMembers({ clock, peers }: Context, push: PushDirectory, registrants: Registrants): void {
  const rounds = ROUNDS.map((delay) => {
    const newcomers: Ip[][] = [];
    return { delay, newcomers, alarm: clock.alarm(() => remind(newcomers.splice(0))) };
  });
  const remind = (newcomers: readonly Ip[][]): void => {
    const joinsFamilies = push.joinsFamilies();
    const missesOne = (addresses: readonly Ip[]): boolean =>
      newcomers.some((newcomer) => !newcomer.some((ip) => addresses.some((own) => own.length === ip.length)));
    registrants.remind(({ owner, direct, addresses }) =>
      isDecentOwner(owner) ? joinsFamilies && missesOne(addresses) : direct,
    );
  };
  const restarted = (address: Ip): void => {
    for (const { delay, newcomers, alarm } of rounds) {
      newcomers.push(peers.addressesOf(address));
      alarm.by(clock.now() + delay);
    }
  };
  push.watch({ changed: () => undefined, restarted });
}

/** Returns the function to call whenever the node knows whom to ask. Its first call has the routers register again. */
export function startGaps(
  { context, identity }: Shared,
  { gaps, registrants, sync, decent: { push, pull } }: MappingSystem,
): () => void {
  gaps.start(pull !== undefined, identity.ranBefore);
  if (push && !sync) remindForNewMembers(context, push, registrants);
  let reminded = false;
  return () => {
    if (reminded) return;
    reminded = true;
    registrants.remind(({ owner }) => !push || !isDecentOwner(owner));
    if (pull && !sync) registrants.remindThrough(pull.otherServers());
  };
}

/** Each change of a registration reaches this node's own lookups, and the ITRs that it has answered. */
export function tellOfChanges(store: MappingStore, itr: Itr, answered: AnsweredItrs): void {
  store.watch(({ origin, eid, previous }) => {
    if (origin !== "registered") return;
    itr.retryLocal(eid);
    if (answered.isEmpty) return;
    const mapping = previous && store.get("registered", eid);
    if (previous && mapping?.proxy && sameRecord(mapping.record, previous)) return;
    const isShadowed = (prefix: Eid): boolean =>
      (store.match("registered", prefix)?.eid.length ?? 0) > eid.length;
    if (!isGroupEid(eid)) answered.changed(eid, isShadowed);
    else {
      answered.changed(eid);
      // A group may have been asked for by its bare address.
      const { group } = splitGroup(eid);
      answered.changed(group, (prefix) => asGroup(prefix) === prefix || prefix.length < group.length);
    }
  });
}
