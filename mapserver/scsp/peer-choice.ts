/** Gives SCSP its peers and its packets. */
import type { ScspConfig } from "../../config/config.ts";
import type { Context } from "../../host/context.ts";
import type { Datagram } from "../../host/host.ts";
import type { Wiring } from "../../node/directories.ts";
import type { Shared } from "../../node/shared.ts";
import type { MappingStore } from "../../store/store.ts";
import { compareBytes } from "../../wire/bytes.ts";
import { type Ip, includesIp, ipKey } from "../../wire/ip.ts";
import { udpOverhead } from "../../wire/udp.ts";
import { readPacket } from "./packet.ts";
import { Replica } from "./replica.ts";
import { familyOf, type Peer, Sync, type SyncParts } from "./scsp-server.ts";

/** In a larger push group a member aligns with this many on either side of it, in order of address. */
const RING_REACH = 4;
const DEFAULT_MTU = 1280;

export function makeSync(
  shared: Shared,
  scsp: ScspConfig,
  store: MappingStore,
  { push, pull }: Wiring,
  admit: SyncParts["admit"],
): Sync {
  const { context, host, identity, timing } = shared;
  return new Sync(context, scsp, {
    transport: host.transport,
    replica: new Replica(host, store, {
      timing,
      limit: () => shared.config.limits.registrations,
    }),
    serverId: identity.xtrId,
    room: (peer) => Math.min(shared.config.mtu ?? DEFAULT_MTU, 9000) - udpOverhead(peer),
    admit,
    introduce: push && ((address) => push.hearOf([address])),

    holders:
      pull &&
      ((eid) => {
        const servers = pull.mapServersFor(eid).map(({ address }) => address);
        return servers.some((ip) => includesIp(context.network.rlocs, ip)) ? servers : [];
      }),
  });
}

function nearest(members: readonly Ip[], rlocs: readonly Ip[]): Ip[] {
  const ring = members.toSorted(compareBytes);
  const own = ring.findIndex((ip) => includesIp(rlocs, ip));
  return ring.filter(
    (_, index) => Math.min(Math.abs(index - own), ring.length - Math.abs(index - own)) <= RING_REACH,
  );
}

/** Starts SCSP, and keeps its peers in step with the group or the sets. Returns the function to call when `peers` has changed. */
export function startSync(
  { context: { clock, network }, outcasts }: Shared,
  sync: Sync,
  peers: () => readonly Ip[],
  { directory, push, pull }: Wiring,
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
        includesIp(network.rlocs, address) || outcasts.hasAddress(address) ? [] : network.sourcesFor(address);
      const local = sources.find((ip) => includesIp(servers, ip)) ?? sources[0];
      return local ? [{ address, local }] : [];
    });
    sync.setPeers(
      usable,
      Boolean(pull) || (Boolean(push) && usable.every(({ address }) => includesIp(members, address))),
    );
    const present = {
      indexes: sets.map(({ index }) => index).join(),
      servers: `${pull?.moduli} ${sets.map((set) => set.servers.map(ipKey).join()).join(" ")}`,
    };
    if (present.indexes !== former.indexes) sync.begin();
    else if (present.servers !== former.servers) sync.realign();
    former = present;
  };
  const alarm = clock.alarm(update);
  const changed = (): void => (pull ? update() : alarm.by(0));
  directory.watch({ changed, restarted: changed });
  outcasts.watch(changed);
  sync.begin();
  update();
  return changed;
}

/** Hands a datagram on SCSP's port to the mapping system that it is for. */
export function receiveSync(
  { drops }: Context,
  all: readonly Sync[],
  { buffer, start, end, from, to }: Datagram,
): void {
  const bytes = buffer.subarray(start, end);
  const candidates = all.filter((sync) => sync.hasPeer(from.ip));
  if (!candidates[0]) {
    // For a moment this is normal, while two nodes learn of each other.
    drops.tally("not-a-peer", "an SCSP packet from an address that is not among this node's peers");
    for (const sync of all) if (sync.seeksPeers) sync.onStranger(readPacket(bytes), bytes, from.ip);
    return;
  }
  const packet = readPacket(bytes);
  const sync = all.find(({ family }) => family === familyOf(packet)) ?? candidates[0];
  const refusal = sync.receive(packet, bytes, from.ip, to.ip);
  if (refusal) drops.count(refusal.reason, from, () => `an SCSP packet: ${refusal.detail()}`);
}
