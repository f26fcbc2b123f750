/**
 * The record that says who is in a group: (*,G) with an RLE (RFC 9962 §2, RFC 8378 §5.1.2).
 *
 *     EID        (*,G), with a TTL of 1 minute
 *     locators   | spare RLOC, priority 255 | ... | RLE, priority 1, weight 100 |
 *     RLE        | level | address | level | address | ... |
 *
 * In a member's own registration, the RLE has one of its addresses for each address family, and its other
 * RLOCs are the spares. In a member list, the RLE has the members' addresses, and there are no spares.
 */
import { ipAddress, ipOf, RECEIVER_LEVEL, rleEntriesOf } from "../../wire/address.ts";
import type { Eid } from "../../wire/eid.ts";
import type { Ip } from "../../wire/ip.ts";
import {
  Action,
  type MappingRecord,
  ownLocator,
  recordSize,
  sortLocators,
  UNUSABLE,
} from "../../wire/record.ts";

/** Short, since whoever looks the group up should soon see it change. */
const TTL_MINUTES = 1;
/** The level and the AFI. */
const RLE_ENTRY_OVERHEAD = 6;

/**
 * `spares` are a multi-homed member's other RLOCs. They stay out of the RLE, because each entry there gets
 * its own copy of every packet.
 */
export function membershipRecord(
  group: Eid,
  addresses: readonly Ip[],
  spares: readonly Ip[] = [],
): MappingRecord {
  const entries = addresses.map((ip) => ({ level: RECEIVER_LEVEL, address: ipAddress(ip) }));
  const others = sortLocators(spares.map((ip) => ownLocator(ipAddress(ip), UNUSABLE, 0)));
  const locators = [...others, ownLocator({ kind: "rle", entries }, 1, 100)];
  return { eid: group, ttl: TTL_MINUTES, action: Action.none, authoritative: true, version: 0, locators };
}

const addressLists = new WeakMap<MappingRecord, readonly Ip[]>();

/**
 * The addresses in the RLE. They are cached, since each change to a group reads the records of all members.
 */
export function addressesIn(record: MappingRecord): readonly Ip[] {
  const addresses =
    addressLists.get(record) ??
    record.locators
      .flatMap((locator) => rleEntriesOf(locator.address))
      .flatMap((entry) => ipOf(entry.address) ?? []);
  addressLists.set(record, addresses);
  return addresses;
}

/** The member list in records of at most `room` bytes, so that no message needs fragments. */
export function memberLists(group: Eid, addresses: readonly Ip[], room: number): MappingRecord[] {
  const entrySize = RLE_ENTRY_OVERHEAD + Math.max(...addresses.map((ip) => ip.length), 4);
  const each = Math.floor((room - recordSize(membershipRecord(group, []))) / entrySize);
  return Array.from({ length: Math.ceil(addresses.length / each) }, (_, part) => ({
    ...membershipRecord(group, addresses.slice(part * each, (part + 1) * each)),
    authoritative: false,
  }));
}

/** One member's addresses, its spare ones last. */
export function allAddressesIn(record: MappingRecord): readonly Ip[] {
  const spares = record.locators.flatMap(({ address }) => (address.kind === "ip" ? [address.bytes] : []));
  return spares.length > 0 ? [...addressesIn(record), ...spares] : addressesIn(record);
}
