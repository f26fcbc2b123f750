import type { DenyList } from "../peer/deny-list.ts";
import type { MappingStore } from "../store/store.ts";
import type { Sweep } from "../store/sweep.ts";
import type { Site, Sites } from "./sites.ts";
import { shareKey } from "./sites.ts";

export interface EvictionParts {
  readonly store: MappingStore;
  readonly sites: Sites;
  readonly sweep: Sweep;
  readonly denyList: Pick<DenyList, "owns">;
}

/**
 * Removes the registrations that would be refused now, after the sites or the deny list have changed. If a
 * registration's EID has passed from one of the `former` sites to a site with other keys, it is kept until
 * `deadline`, which gives its router time to start using those keys.
 */
export function evict(
  { store, sites, sweep, denyList }: EvictionParts,
  deadline: number,
  former: readonly Site[] = [],
): void {
  const byName = new Map(former.map((site) => [site.name, site]));
  sweep.remove((entry) => {
    const site = sites.ownerOf(entry.record.eid);
    if (!site || denyList.owns(entry)) return true;
    const before = byName.get(entry.site ?? "");
    if (before && before.name !== site.name && entry.expires > deadline && !shareKey(before, site))
      store.put({ ...entry, expires: deadline });
    return false;
  });
}
