/** Chooses the Map-Servers with which SCSP aligns. */

import type { Directories } from "../../decent/directories.ts";
import type { PullDirectory } from "../../decent/pull/pull-directory.ts";
import type { Context } from "../../host/context.ts";
import type { DenyList } from "../../peer/deny-list.ts";
import { compareBytes } from "../../wire/bytes.ts";
import type { Eid } from "../../wire/eid.ts";
import { type Ip, includesIp, ipKey } from "../../wire/ip.ts";
import type { Peer, ScspServer } from "./scsp-server.ts";

/** In a larger push group a member aligns with this many on either side of it, in order of address. */
const RING_REACH = 4;

/** The servers that should hold an EID's registration, where this node is one of them. */
export function holdersOf(pull: PullDirectory, rlocs: readonly Ip[], eid: Eid): Ip[] {
  const servers = pull.mapServersFor(eid).map(({ address }) => address);
  return servers.some((ip) => includesIp(rlocs, ip)) ? servers : [];
}

function nearest(members: readonly Ip[], rlocs: readonly Ip[]): Ip[] {
  const ring = members.toSorted(compareBytes);
  const own = ring.findIndex((ip) => includesIp(rlocs, ip));
  return ring.filter(
    (_, index) => Math.min(Math.abs(index - own), ring.length - Math.abs(index - own)) <= RING_REACH,
  );
}

/**
 * Starts SCSP, and updates its peers as the push group's members or the Map-Server sets change. Returns the
 * function to call when the configured `peers` have changed.
 */
export function startScsp(
  { clock, network }: Pick<Context, "clock" | "network">,
  denyList: DenyList,
  server: ScspServer,
  peers: () => readonly Ip[],
  { directory, push, pull, names }: Directories,
): () => void {
  let former = { indexes: "", servers: "" };
  const update = (): void => {
    const sets = pull?.ownSets() ?? [];
    const servers = sets.flatMap((set) => set.servers);
    const members = push?.members() ?? [];
    const listed = peers();
    const addresses = listed.length > 0 ? listed : pull ? servers : nearest(members, network.rlocs);
    const usable = addresses.flatMap((address): Peer[] => {
      const sources =
        includesIp(network.rlocs, address) || denyList.hasAddress(address) ? [] : network.sourcesFor(address);
      const local = sources.find((ip) => includesIp(servers, ip)) ?? sources[0];
      return local ? [{ address, local }] : [];
    });
    server.setPeers(
      usable,
      Boolean(pull) || (Boolean(push) && usable.every(({ address }) => includesIp(members, address))),
    );
    const present = {
      indexes: sets.map(({ index }) => index).join(),
      servers: `${pull?.moduli} ${sets.map((set) => set.servers.map(ipKey).join()).join(" ")}`,
    };
    if (present.indexes !== former.indexes) server.begin();
    else if (present.servers !== former.servers) server.realign();
    former = present;
  };
  const alarm = clock.alarm(update);
  const changed = (): void => (pull ? update() : alarm.by(0));
  directory.watch({ changed, restarted: changed });
  denyList.watch(changed);
  names.watch(changed);
  server.begin();
  update();
  return changed;
}
