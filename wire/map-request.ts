/**
 * The Map-Request (RFC 9301 §5.2), with the I and N bits of PubSub (RFC 9437 §4).
 *
 *   bits     4      1   1   1   1   1   1   1   1   5   1   1    5         8
 *        | Type=1 | A | M | P | S | p | s | - | I | - | L | D | IRC | Record Count |
 *   bytes    8         n            n          n               n                       24
 *        | Nonce | source EID | ITR-RLOCs | records | mapping record if M | xTR-ID and Site-ID if I |
 *
 * There are IRC + 1 ITR-RLOCs. Each of them, like the source EID, is an AFI and an address (address.ts).
 * record.ts shows the mapping record. Each of the other records is:
 *
 *   bytes       1             1                n
 *        | N (top bit) | mask length | AFI and EID-prefix |
 */
import { type Address, Afi, ipAddress, readAddress, writeAddress } from "./address.ts";
import { type Reader, u16At, WireError, type Writer } from "./bytes.ts";
import { type Eid, ipEid, sameEid } from "./eid.ts";
import { maskLengthOf, readEid, writeEid } from "./eid-codec.ts";
import {
  type Identity,
  type Nonce,
  readIdentity,
  readNonce,
  SITE_ID_SIZE,
  Type,
  writeHeader,
  writeIdentity,
  XTR_ID_SIZE,
} from "./header.ts";
import { type Ip, onePerFamily } from "./ip.ts";
import { flag, type MappingRecord, readRecord, writeRecord } from "./record.ts";

/** RFC 9301 §5.2. */
export const RequestFlag = {
  authoritative: 1 << 27,
  probe: 1 << 25,
  smr: 1 << 24,
  pitr: 1 << 23,
  smrInvoked: 1 << 22,
  localXtr: 1 << 14,
  dontMapReply: 1 << 13,
} as const;

const KNOWN_FLAGS = Object.values(RequestFlag).reduce((all, mask) => all | mask, 0);
const MAP_DATA_PRESENT = 1 << 26;
const ID_PRESENT = 1 << 20; // RFC 9437 §4

export interface RequestRecord {
  readonly eid: Eid;
  /** The N bit of RFC 9437 §4. */
  readonly subscribe?: boolean;
}

export interface MapRequest {
  readonly type: "map-request";
  readonly flags: number;
  readonly nonce: Nonce;
  readonly sourceEid?: Eid | undefined;
  readonly itrRlocs: readonly Address[];
  readonly records: readonly RequestRecord[];
  readonly mapData?: MappingRecord | undefined;
  readonly identity?: Identity | undefined;
}

function readSourceEid(reader: Reader): Eid | undefined {
  if (u16At(reader.buffer, reader.offset) !== Afi.none) return readEid(reader);
  reader.skip(2);
  return undefined;
}

function readSubscriberIdentity(reader: Reader): Identity {
  if (reader.remaining !== XTR_ID_SIZE) return readIdentity(reader);
  // lispers.net leaves the Site-ID out.
  return { xtrId: reader.bytes(XTR_ID_SIZE), siteId: new Uint8Array(SITE_ID_SIZE) };
}

function readRequestRecord(reader: Reader): RequestRecord {
  const subscribe = (reader.u8() & 0x80) !== 0;
  return { eid: readEid(reader, reader.u8()), subscribe };
}

export function readMapRequest(reader: Reader): MapRequest {
  const word = reader.u32();
  const nonce = readNonce(reader);
  const sourceEid = readSourceEid(reader);
  const itrRlocs = reader.list(((word >> 8) & 0x1f) + 1, readAddress);
  const records = reader.list(word & 0xff, readRequestRecord);
  if (records.length === 0) throw new WireError("malformed", "a Map-Request with no record");
  const mapData = word & MAP_DATA_PRESENT ? readRecord(reader) : undefined;
  const identity = word & ID_PRESENT ? readSubscriberIdentity(reader) : undefined;
  return {
    type: "map-request",
    flags: word & KNOWN_FLAGS,
    nonce,
    sourceEid,
    itrRlocs,
    records,
    mapData,
    identity,
  };
}

export function writeMapRequest(writer: Writer, request: MapRequest): void {
  const { sourceEid, itrRlocs, records, mapData, identity } = request;
  const present = flag(Boolean(mapData), MAP_DATA_PRESENT) | flag(Boolean(identity), ID_PRESENT);
  const flags = request.flags | present | ((itrRlocs.length - 1) << 8);
  writeHeader(writer, Type.mapRequest, flags, records.length, request.nonce);
  if (sourceEid) writeEid(writer, sourceEid);
  else writer.u16(Afi.none);
  for (const rloc of itrRlocs) writeAddress(writer, rloc);
  for (const { eid, subscribe } of records) {
    writer.u8(flag(subscribe, 0x80));
    writer.u8(maskLengthOf(eid));
    writeEid(writer, eid);
  }
  if (mapData) writeRecord(writer, mapData);
  writeIdentity(writer, identity);
}

/** RFC 9437 §5: a subscribing request whose one ITR-RLOC has no address. */
export function isUnsubscribe({ identity, itrRlocs, records }: MapRequest): boolean {
  const addressless = itrRlocs.length === 1 && itrRlocs[0]?.kind === "none";
  return addressless && identity !== undefined && records.every(({ subscribe }) => subscribe);
}

/**
 * 0.0.0.0/0. In an SMR from a Map-Server, it asks the ITR to look up again every mapping that it got from
 * that server, in any instance and address family.
 */
export const EVERYTHING = ipEid(0, new Uint8Array(4), 0);

export function isEverything(eid: Eid): boolean {
  return sameEid(eid, EVERYTHING);
}

/** An SMR (RFC 9301 §6.1). Deployed ITRs look for the EID that has changed in `sourceEid`. */
export function writeSolicitation(
  writer: Writer,
  nonce: Nonce,
  rlocs: readonly Ip[],
  sourceEid: Eid | undefined,
  eid: Eid,
): void {
  const flags = RequestFlag.smr | RequestFlag.dontMapReply;
  const itrRlocs = onePerFamily(rlocs).map(ipAddress);
  writeMapRequest(writer, { type: "map-request", flags, nonce, sourceEid, itrRlocs, records: [{ eid }] });
}
