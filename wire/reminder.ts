/**
 * A reminder is how a Map-Server that has restarted asks routers to register again. It is a Map-Notify
 * (map-register.ts) with a single record, signed with the key of the site that the record's EID is in:
 *
 *   bits     32           8               8         3     1    16         12             n
 *        | TTL=0 | Locator Count=0 | mask length | ACT | A=0 | -  | Map-Version=0 | AFI and EID |
 *
 * ACT is normally No-Action. With Send-Map-Request, the reminder also asks a receiver that is a Map-Server to
 * pass it on to the routers that register there.
 */
import type { Eid } from "./eid.ts";
import type { MapNotify } from "./map-register.ts";
import { Action, emptyRecord, type MappingRecord } from "./record.ts";

export function reminder(eid: Eid, passOn: boolean): MappingRecord {
  return { ...emptyRecord(eid, 0), action: passOn ? Action.sendMapRequest : Action.none };
}

export function reminderIn({
  records: [record, second],
}: MapNotify): { eid: Eid; passOn: boolean } | undefined {
  if (record?.ttl !== 0 || record.locators.length > 0 || second) return undefined;
  const passOn = record.action === Action.sendMapRequest;
  return passOn || record.action === Action.none ? { eid: record.eid, passOn } : undefined;
}
