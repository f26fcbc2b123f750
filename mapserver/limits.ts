/** The limits on registrations. */

import type { Refusal } from "../host/drop-reasons.ts";
import type { Entry } from "../store/mapping.ts";
import { sameOwner } from "../store/owner.ts";
import type { MappingStore } from "../store/store.ts";
import { formatEid } from "../wire/eid-text.ts";
import type { Site } from "./sites.ts";

/** The xTRs that may register one prefix. */
export const MAX_REGISTRANTS = 1024;

export interface RegistrationLimits {
  readonly registrations: number;
  /** For a site that has no limit of its own. */
  readonly siteRegistrations: number;
  readonly members: number;
}

/** One record of a Map-Register, as it would be stored. */
export interface Claim {
  readonly entry: Entry;
  readonly site: Site;
}

function full(detail: () => string): Refusal {
  return { reason: "table-full", detail };
}

/**
 * Returns the refusal if storing these records would exceed a limit. A refresh or a withdrawal exceeds none.
 * The membership of a push group has its own limit, so a full table does not stop a member from joining.
 */
export function excessOf(
  claims: readonly Claim[],
  store: MappingStore,
  limits: RegistrationLimits,
): Refusal | undefined {
  const added: Site[] = [];
  for (const {
    entry: { record, owner },
    site,
  } of claims) {
    const held = store.get("registered", record.eid)?.entries ?? [];
    if (record.ttl === 0 || held.some((entry) => sameOwner(entry.owner, owner))) continue;
    if (site.membership) {
      if (held.length >= limits.members)
        return full(() => `a new member would pass limits.members, which is ${limits.members}`);
      continue;
    }
    if (held.length >= MAX_REGISTRANTS)
      return full(() => `${MAX_REGISTRANTS} routers have registered ${formatEid(record.eid)} already`);
    if (store.size("registered") + added.push(site) > limits.registrations)
      return full(() => `a registration would pass limits.registrations, which is ${limits.registrations}`);
    const most = site.maxRegistrations ?? limits.siteRegistrations;
    const room = most - store.registrationsOf(site.name);
    if (added.length > room && added.filter((each) => each === site).length > room)
      return full(() => `site "${site.name}" would pass its limit of ${most} registrations`);
  }
  return undefined;
}
