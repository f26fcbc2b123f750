/** When a Map-Server asks routers to register again, because it or another member has just started. */
import type { Directories } from "../decent/directories.ts";
import type { PushDirectory } from "../decent/push/push-directory.ts";
import type { Context } from "../host/context.ts";
import type { Ip } from "../wire/ip.ts";
import { registersEverywhere } from "../wire/site-id.ts";
import type { Registrants } from "./registrants.ts";

/**
 * The delays after which routers are reminded when a member has joined. Members that join together share a
 * round. The second round is for a new member that did not yet know this node as a member, and so refused the
 * Map-Registers that this node relayed.
 */
const ROUNDS = [100, 8000];

/**
 * When a member starts, reminds the routers that cannot notice that for themselves: outside xTRs, and members
 * that share no address family with it.
 */
export function remindForNewMembers(
  { clock, peers }: Context,
  push: PushDirectory,
  registrants: Registrants,
): void {
  const rounds = ROUNDS.map((delay) => {
    const newcomers: Ip[][] = [];
    return { delay, newcomers, alarm: clock.alarm(() => remind(newcomers.splice(0))) };
  });
  const remind = (newcomers: readonly Ip[][]): void => {
    const relaysBetweenFamilies = push.relaysBetweenFamilies();
    const missesOne = (addresses: readonly Ip[]): boolean =>
      newcomers.some((newcomer) => !newcomer.some((ip) => addresses.some((own) => own.length === ip.length)));
    registrants.remind(({ owner, direct, addresses }) =>
      registersEverywhere(owner.identity) ? relaysBetweenFamilies && missesOne(addresses) : direct,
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

/**
 * Call it once the node knows the other Map-Servers. In pull mode they are asked to remind their own routers
 * too, unless SCSP will bring those registrations.
 */
export function remindAtStart(registrants: Registrants, { push, pull }: Directories, hasScsp: boolean): void {
  registrants.remind(({ owner }) => !push || !registersEverywhere(owner.identity));
  if (pull && !hasScsp) registrants.remindThrough(pull.otherServers());
}

/** This node's RLOCs have changed or come back, so Map-Registers for it may have been lost. */
export function remindAfterMove({ network }: Context, registrants: Registrants, { push }: Directories): void {
  registrants.remind(({ owner }) => !push || !registersEverywhere(owner.identity), push ? network.rlocs : []);
}
