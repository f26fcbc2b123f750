import type { RecordView } from "../wire/describe.ts";
import type { Mapping } from "./types.ts";

/** Copies field by field, so that a field added to the internal type does not become public by accident. */
export function toMapping({ eid, ttl, action, locators }: RecordView): Mapping {
  return {
    eid,
    ttl,
    action,
    locators: locators.map(({ address, priority, weight, reachable }) => ({
      address,
      priority,
      weight,
      reachable,
    })),
  };
}
