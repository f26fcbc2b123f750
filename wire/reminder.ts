/**
 * How a Map-Server that has restarted asks for Map-Registers. It sends a Map-Notify with one record that
 * has no locator and a TTL of 0, under the key of that record's site. With the action Send-Map-Request
 * it asks another Map-Server to remind the routers that register there too.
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
