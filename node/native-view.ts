/** What the node's mapping systems know about the traffic that is not for the overlay. */

import type { NerdCopies } from "../host/nerd-copies.ts";
import { type Eid, withLength } from "../wire/eid.ts";
import { Action } from "../wire/record.ts";
import type { InstanceOptions } from "../xtr/data/instance.ts";
import type { NativeView } from "../xtr/data/native-prefixes.ts";
import type { MappingSystem } from "./mapping-system.ts";
import type { Systems } from "./systems.ts";

/** Whether the system holds all its mappings inside its own sites, which is so where it is a Map-Server. */
export function knowsAllSites({ decent: { push, pull, fixed } }: MappingSystem): boolean {
  return push !== undefined || pull?.inAnySet === true || fixed?.mapResolversFor() === "self";
}

export function makeNativeView(
  systems: Systems,
  instance: InstanceOptions,
  nerd: NerdCopies | undefined,
): NativeView {
  const inSites = (eid: Eid): boolean => systems.all.some(({ sites }) => sites.spaceOf(eid));
  const nativePrefix = (eid: Eid): Eid | undefined => {
    const system = systems.answering(eid);
    const record = system.routes.find(eid)?.record;
    if (record?.action !== Action.nativelyForward || record.locators.length > 0) return undefined;
    if (instance.petrs.length > 0 || (instance.strict && inSites(eid))) return undefined;
    // A NERD database may have an entry anywhere inside the prefix.
    if (nerd) return nerd.match(eid, record) ? undefined : eid;
    const lengths = systems.all.map(({ sites }) => (sites.spaceOf(eid) ? 0 : sites.clearance(eid)));
    const prefix = withLength(
      eid,
      Math.min(Math.max(record.eid.length, systems.minPrefixLength(system, eid), ...lengths), eid.length),
    );
    for (const inner of system.store.within("cached", prefix))
      if (inner.record.locators.length > 0) return eid;
    return prefix;
  };
  return {
    nativePrefix,
    keepKnown: (eid, time) => {
      const { routes, itr } = systems.answering(eid);
      systems.core.refresher.relyOn(eid);
      if ((routes.find(eid)?.expires ?? 0) < time && !itr.isLookingUp(eid) && !itr.isBusy)
        itr.resolve(eid, () => undefined);
    },
    localClearance: (eid) => Math.max(...systems.all.map(({ store }) => store.clearance("local", eid))),
    inSites,
  };
}
