/** What a node does for each group that it is in or uses, once the group's address is known. */

import type { Site } from "../../mapserver/sites.ts";
import type { MappingSystem } from "../../node/mapping-system.ts";
import type { Shared } from "../../node/shared.ts";
import type { Eid } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { onePerFamily } from "../../wire/ip.ts";
import type { Outcome } from "../../xtr/itr/itr.ts";
import { type Group, groupAddress } from "./group.ts";
import { addressesIn, membershipRecord } from "./membership.ts";

function register({ context }: Shared, system: MappingSystem, group: Eid, site: Site, version: number): void {
  const listed = onePerFamily(context.network.rlocs);
  const spares =
    site.membership && !site.legacy ? context.network.rlocs.filter((ip) => !listed.includes(ip)) : [];
  const record = membershipRecord(group, listed, version, spares);
  system.registrar.add({ record, site, proxy: true, merge: true, kind: "membership" });
}

function keepLookingUp(group: Group, system: MappingSystem, onOutcome?: (outcome: Outcome) => void): void {
  group.watch((eid, former) => {
    if (former) system.watchlist.remove(former);
    system.watchlist.add({ ...eid, padded: false }, onOutcome);
  });
}

/** RFC 9962 §4: a member registers the group's EID with the group, and a client looks it up. */
export function joinGroup(shared: Shared, system: MappingSystem): void {
  const { group } = system.decent;
  const mode = system.config.directory;
  if (group && mode.mode === "client") keepLookingUp(group, system);
  if (!group || mode.mode !== "push") return;
  let leave: (() => void) | undefined;
  group.watch((eid, former) => {
    if (former) system.registrar.remove(former);
    // The former EID stays the group's, so that the other members can withdraw it too.
    const site = system.sites.claimGroup(eid);
    if (site) register(shared, system, eid, site, shared.identity.incarnation);
    leave?.();
    leave = mode.underlay && shared.host.transport.join(groupAddress(eid), mode.underlay);
  });
}

/** Registers a layer's group in the core, unless that is done already or its address is not yet known. */
export function announceLayer(shared: Shared, layer: MappingSystem, core: MappingSystem): void {
  const eid = layer.decent.group?.eid;
  if (!eid || core.registrar.get(eid)?.kind === "membership") return;
  const site = core.sites.ownerOf(eid);
  if (site && !site.membership) register(shared, core, { ...eid, padded: false }, site, 0);
  else
    shared.context.log.error({ group: formatEid(eid) }, "a layer's group is under none of the core's sites");
}

/** RFC 9962 §4.4: a layer's members register its group in the core, and find each other there. */
export function linkLayer(shared: Shared, layer: MappingSystem, core: MappingSystem): void {
  const { group, push } = layer.decent;
  if (!group || !push) return;
  group.watch((_eid, former) => {
    if (former) core.registrar.remove(former);
    announceLayer(shared, layer, core);
  });
  keepLookingUp(
    group,
    core,
    (outcome) => "records" in outcome && push.hearOf(outcome.records.slice(0, 1).flatMap(addressesIn)),
  );
  core.store.watch(({ eid, after }) => {
    if (after && group.is(eid)) push.hearOf(addressesIn(after.record));
  });
}
