/** Brings a running mapping system in line with a new configuration. */

import type { SystemConfig } from "../config/config.ts";
import { layoutOf } from "../mapserver/sites.ts";
import { asGroup, type Eid, eidKey } from "../wire/eid.ts";
import type { Rloc } from "../xtr/etr/local-eid.ts";
import { localEid } from "../xtr/etr/local-eid.ts";
import type { MappingSystem } from "./mapping-system.ts";

/** What `eid add` has added stays, with the present priorities and weights. */
function updateEids(rlocs: readonly Rloc[], { config, registrar, sites }: MappingSystem): void {
  const listed = new Set(config.eids.map(({ eid }) => eidKey(eid)));
  for (const { record, site, proxy, merge, kind } of registrar.all) {
    const { eid, ttl } = record;
    if (kind === "membership" || listed.has(eidKey(eid))) continue;
    if (kind === "configured") registrar.remove(eid, !sites.ownerOf(eid));
    else registrar.update(localEid({ eid, ttl, proxyReply: proxy, merge }, site, rlocs, kind));
  }
  for (const options of config.eids) {
    const site = sites.ownerOf(options.eid);
    if (site && registrar.get(options.eid)?.kind !== "membership")
      registrar.update(localEid(options, site, rlocs, "configured"));
  }
}

function lacking(eids: readonly Eid[], others: readonly Eid[]): Eid[] {
  const keys = new Set(others.map(eidKey));
  return eids.filter((eid) => !keys.has(eidKey(eid)));
}

function updateWatchlist({ config, watchlist }: MappingSystem, former: SystemConfig): void {
  const [before = [], after = []] = [former, config].map(({ pubsub }) => pubsub?.subscribe.map(asGroup));
  for (const eid of lacking(before, after)) watchlist.remove(eid);
  for (const eid of lacking(after, before)) watchlist.add(eid);
}

/** `config` differs from the running one only in what a reload may change. */
export function reconfigure(system: MappingSystem, config: SystemConfig, rlocs: readonly Rloc[]): void {
  const { config: former, sites, decent, registrar, scsp } = system;
  const redrawn = layoutOf(former.sites) !== layoutOf(config.sites);
  system.config = config;
  sites.replace(config.sites);
  if (redrawn) system.evict(former.sites);
  decent.reconfigure(config.directory);
  registrar.reconfigure(sites);
  updateEids(rlocs, system);
  updateWatchlist(system, former);
  if (config.scsp) scsp?.useKeys(config.scsp);
  system.reviewPeers?.();
  // What was refused for want of a site would otherwise wait for its next refresh.
  if (redrawn) scsp?.realign();
  if (redrawn) system.answered.changedAll();
}
