/** Brings a running mapping system in line with a new configuration. */

import type { SystemConfig } from "../config/config.ts";
import { layoutOf } from "../mapserver/sites.ts";
import { asGroup, type Eid, eidKey } from "../wire/eid.ts";
import type { Rloc } from "../xtr/etr/local-eid.ts";
import { localEid } from "../xtr/etr/local-eid.ts";
import type { MappingSystem } from "./mapping-system.ts";

/** EIDs from `eid add` stay registered, and take the new priorities and weights of the RLOCs. */
function updateEids(
  rlocs: readonly Rloc[],
  { config, registrar, sites, eidInterfaces }: MappingSystem,
): void {
  const eids = config.eids.filter((options) => !eidInterfaces.problemOf(options));
  const listed = new Set(eids.map(({ eid }) => eidKey(eid)));
  for (const { record, site, proxy, merge, kind } of registrar.all) {
    const { eid, ttl } = record;
    if (kind === "membership" || listed.has(eidKey(eid))) continue;
    if (kind === "configured") registrar.remove(eid, !sites.ownerOf(eid));
    else registrar.update(localEid({ eid, ttl, proxyReply: proxy, merge }, site, rlocs, kind));
  }
  for (const options of eids) {
    const site = sites.ownerOf(options.eid);
    if (site && registrar.get(options.eid)?.kind !== "membership")
      registrar.update(localEid(options, site, rlocs, "configured"));
  }
  eidInterfaces.update();
}

function missingFrom(eids: readonly Eid[], others: readonly Eid[]): Eid[] {
  const keys = new Set(others.map(eidKey));
  return eids.filter((eid) => !keys.has(eidKey(eid)));
}

function updateWatchlist({ config, watchlist }: MappingSystem, former: SystemConfig): void {
  const [before = [], after = []] = [former, config].map(({ pubsub }) => pubsub?.subscribe.map(asGroup));
  for (const eid of missingFrom(before, after)) watchlist.remove(eid);
  for (const eid of missingFrom(after, before)) watchlist.add(eid);
}

/** `config` differs from the running one only in what a reload may change. */
export function reconfigure(system: MappingSystem, config: SystemConfig, rlocs: readonly Rloc[]): void {
  const { config: former, sites, decent, registrar, scsp } = system;
  const sitesChanged = layoutOf(former.sites) !== layoutOf(config.sites);
  system.config = config;
  sites.replace(config.sites);
  if (sitesChanged) system.evict(former.sites);
  system.usePeerNames();
  decent.reconfigure(config.directory);
  registrar.reconfigure(sites);
  updateEids(rlocs, system);
  updateWatchlist(system, former);
  if (config.scsp) scsp?.useKeys(config.scsp);
  system.reviewPeers?.();
  // SCSP fetches again the registrations that were refused because no site covered them. They would otherwise
  // be missing until their next refresh.
  if (sitesChanged) scsp?.realign();
  if (sitesChanged) system.answered.changedAll();
}
