/**
 * A reminder is how a Map-Server that has restarted asks routers to register again. It is a Map-Notify
 * (map-register.ts) with a single record, signed with the key of the site that the record's EID is in:
 *
 *   bits     32           8               8         3     1    16         12             n
 *        | TTL=0 | Locator Count=0 | mask length | ACT | A=0 | -  | Map-Version=0 | AFI and EID |
 *
 * ACT is normally No-Action. With Send-Map-Request, the reminder also asks a receiver that is a Map-Server to
 * pass it on to the routers that register there.
 *
 * A member of a push group whose address has changed also sends a reminder that has its new RLOCs as locators.
 * That tells the group's clients where to find it. Earlier releases ignore it.
 */

import { ipAddress, ipOf } from "./address.ts";
import type { Eid } from "./eid.ts";
import type { Ip } from "./ip.ts";
import type { MapNotify } from "./map-register.ts";
import { Action, emptyRecord, type MappingRecord, ownLocator } from "./record.ts";

/** Tells a reminder with locators from the Map-Notify for a withdrawal, whose ACT is No-Action. */
const MOVED = Action.nativelyForward;

export interface Reminder {
  readonly eid: Eid;
  readonly passOn: boolean;
  /** The sender's new RLOCs, if it has moved. */
  readonly movedTo: readonly Ip[];
}

export function reminder(eid: Eid, passOn: boolean, movedTo: readonly Ip[] = []): MappingRecord {
  const locators = movedTo.map((ip) => ownLocator(ipAddress(ip), 1, 100));
  const action = locators.length > 0 ? MOVED : passOn ? Action.sendMapRequest : Action.none;
  return { ...emptyRecord(eid, 0), action, locators };
}

export function reminderIn({ records: [record, second] }: MapNotify): Reminder | undefined {
  if (record?.ttl !== 0 || second) return undefined;
  const passOn = record.action === Action.sendMapRequest;
  const { eid, locators } = record;
  if (locators.length === 0)
    return passOn || record.action === Action.none ? { eid, passOn, movedTo: [] } : undefined;
  const movedTo = locators.flatMap(({ address }) => ipOf(address) ?? []);
  return record.action === MOVED ? { eid, passOn: false, movedTo } : undefined;
}
