/** What a node does for each group that it is in or uses, once the group's address is known. */

import type { Context } from "../../host/context.ts";
import type { Site, Sites } from "../../mapserver/sites.ts";
import type { MappingStore } from "../../store/store.ts";
import type { Eid } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { onePerFamily } from "../../wire/ip.ts";
import { withRunNumber } from "../../wire/map-version.ts";
import type { MappingRecord } from "../../wire/record.ts";
import type { Registrar } from "../../xtr/etr/registrar.ts";
import type { Outcome } from "../../xtr/itr/itr.ts";
import type { Watchlist } from "../../xtr/itr/watchlist.ts";
import type { Directories } from "../directories.ts";
import type { Mode } from "../modes.ts";
import type { Group } from "./group.ts";
import { addressesIn, membershipRecord } from "./membership.ts";

/** The parts of a mapping system that joining uses. */
export interface JoiningSystem {
  readonly config: { readonly directory: Mode };
  readonly decent: Directories;
  readonly store: Pick<MappingStore, "watch">;
  readonly sites: Pick<Sites, "claimGroup" | "ownerOf">;
  readonly registrar: Pick<Registrar, "add" | "remove" | "get">;
  readonly watchlist: Pick<Watchlist, "add" | "remove">;
}

function ownMembership({ network }: Context, group: Eid, site: Site): MappingRecord {
  const listed = onePerFamily(network.rlocs);
  const spares = site.membership && !site.legacy ? network.rlocs.filter((ip) => !listed.includes(ip)) : [];
  return membershipRecord(group, listed, spares);
}

/** @param starts how often this node has started, where the members should notice a restart */
function register(context: Context, system: JoiningSystem, group: Eid, site: Site, starts?: number): void {
  const plain = ownMembership(context, group, site);
  const record = starts === undefined ? plain : withRunNumber(plain, starts);
  system.registrar.add({ record, site, proxy: true, merge: true, kind: "membership" });
}

/** Puts the node's present RLOCs into its membership registrations. */
export function renewMemberships(context: Context, registrar: Pick<Registrar, "all" | "update">): void {
  for (const local of context.network.rlocs.length > 0 ? registrar.all : []) {
    if (local.kind !== "membership") continue;
    const { locators } = ownMembership(context, local.record.eid, local.site);
    registrar.update({ ...local, record: { ...local.record, locators } });
  }
}

function keepLookingUp(group: Group, system: JoiningSystem, onOutcome?: (outcome: Outcome) => void): void {
  group.watch((eid, former) => {
    if (former) system.watchlist.remove(former);
    system.watchlist.add({ ...eid, padded: false }, onOutcome);
  });
}

/** RFC 9962 §4: a member registers the group's EID with the group, and a client looks it up. */
export function joinGroup(context: Context, system: JoiningSystem, starts: number): void {
  const { group } = system.decent;
  const mode = system.config.directory;
  if (group && mode.mode === "client") keepLookingUp(group, system);
  if (!group || mode.mode !== "push") return;
  group.watch((eid, former) => {
    if (former) system.registrar.remove(former);
    // The former EID remains claimed for the group, so that the other members can withdraw it too.
    const site = system.sites.claimGroup(eid);
    if (site) register(context, system, eid, site, starts);
  });
}

/** Registers a layer's group in the core, unless that is done already or its address is not yet known. */
export function announceLayer(context: Context, layer: JoiningSystem, core: JoiningSystem): void {
  const eid = layer.decent.group?.eid;
  if (!eid || core.registrar.get(eid)?.kind === "membership") return;
  const site = core.sites.ownerOf(eid);
  if (site && !site.membership) register(context, core, { ...eid, padded: false }, site);
  else context.log.error({ group: formatEid(eid) }, "a layer's group is under none of the core's sites");
}

/** RFC 9962 §4.4: a layer's members register its group in the core, and find each other there. */
export function linkLayer(context: Context, layer: JoiningSystem, core: JoiningSystem): void {
  const { group, push } = layer.decent;
  if (!group || !push) return;
  group.watch((_eid, former) => {
    if (former) core.registrar.remove(former);
    announceLayer(context, layer, core);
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
