/**
 * Reads and writes EIDs. A unicast EID in instance 0 is a plain AFI and address (address.ts). In another
 * instance it is an Instance ID LCAF (type 2), and a group is a Multicast Info LCAF (type 9). Their bodies:
 *
 *   bytes       4               n
 *        | Instance ID | AFI and address |
 *   bytes       4        2         1              1               n                n
 *        | Instance ID | - | source length | group length | AFI and source | AFI and group |
 */
import {
  type Address,
  beginLcaf,
  endLcaf,
  LcafType,
  lcafType,
  type OpaqueLcaf,
  readAddress,
  writeAddress,
  writeIp,
} from "./address.ts";
import { byteAt, Reader, WireError, type Writer } from "./bytes.ts";
import { type Eid, Family, groupEid, ipEid, isGroupEid, makeEid, splitGroup } from "./eid.ts";

// Open Overlay Router compares this byte, although RFC 8060 §4.1 gives it no meaning here.
const IID_MASK_LENGTH = 32;

/**
 * Enough for the longest name inside an Instance ID LCAF. The limit keeps small every message that this node
 * builds from a received EID.
 */
const MAX_EID_SIZE = 300;

function checkMask(length: number, bytes: Uint8Array): number {
  if (length <= bytes.length * 8) return length;
  throw new WireError("malformed", `mask length ${length} exceeds the address's ${bytes.length * 8} bits`);
}

function plainEid(iid: number, address: Address, maskLength: number | undefined): Eid | undefined {
  switch (address.kind) {
    case "name":
      // The mask length is ignored, since the NUL ends the name. lispers.net sends 0 there, and the 8-bit
      // field cannot hold the length of a long name.
      return makeEid(iid, Family.name, address.bytes);
    case "ip":
    case "mac": {
      const { bytes } = address;
      const family = address.kind === "mac" ? Family.mac : bytes.length === 4 ? Family.ipv4 : Family.ipv6;
      return makeEid(iid, family, bytes, checkMask(maskLength ?? bytes.length * 8, bytes));
    }
    case "list": {
      // RFC 8060 §4.10.2 and §4.10.3 wrap a MAC address or a name in a list of one.
      const [only, second] = address.addresses;
      return only && !second ? plainEid(iid, only, maskLength) : undefined;
    }
    default:
      return undefined;
  }
}

function multicastEid(body: Reader): Eid | undefined {
  const iid = body.u32();
  body.skip(2);
  const sourceLength = body.u8();
  const groupLength = body.u8();
  const source = readAddress(body, 1);
  const group = readAddress(body, 1);
  if (group.kind !== "ip") return undefined;
  const groups = ipEid(iid, group.bytes, checkMask(groupLength, group.bytes));
  if (sourceLength === 0) return groupEid(groups);
  const oneGroup = groupLength === group.bytes.length * 8;
  if (source.kind !== "ip" || source.bytes.length !== group.bytes.length || !oneGroup) return undefined;
  return groupEid(groups, ipEid(iid, source.bytes, checkMask(sourceLength, source.bytes)));
}

function lcafEid(lcaf: OpaqueLcaf, maskLength: number | undefined): Eid | undefined {
  const type = lcafType(lcaf.head);
  if (type !== LcafType.instanceId && type !== LcafType.multicastInfo) return undefined;
  const body = new Reader(lcaf.body);
  const eid =
    type === LcafType.instanceId
      ? plainEid(body.u32(), readAddress(body, 1), maskLength)
      : multicastEid(body);
  if (body.remaining === 0) return eid && lcaf.padded ? { ...eid, padded: true } : eid;
  throw new WireError(
    "malformed",
    `an LCAF of type ${type} is ${body.remaining} bytes longer than its address`,
  );
}

/** Reads an AFI-encoded EID. With no mask length, as for a source EID, it is a single address. */
export function readEid(reader: Reader, maskLength?: number): Eid {
  const start = reader.offset;
  const address = readAddress(reader);
  if (reader.offset - start > MAX_EID_SIZE)
    throw new WireError("malformed", `an EID of more than ${MAX_EID_SIZE} bytes`);
  const eid = address.kind === "lcaf" ? lcafEid(address, maskLength) : plainEid(0, address, maskLength);
  if (eid) return eid;
  const bytes = new Uint8Array(1 + reader.offset - start);
  bytes[0] = maskLength ?? 0;
  bytes.set(reader.buffer.subarray(start, reader.offset), 1);
  return makeEid(0, Family.opaque, bytes);
}

/** The value of the 'EID mask-len' field. */
export function maskLengthOf(eid: Eid): number {
  if (eid.family === Family.opaque) return byteAt(eid.bytes, 0);
  // RFC 9735 §3 counts the NUL. A name of more than 30 bytes overflows the field.
  if (eid.family === Family.name) return eid.length + 8 > 0xff ? 0 : eid.length + 8;
  return isGroupEid(eid) ? splitGroup(eid).source.length : eid.length;
}

function writePlainEid(writer: Writer, { family, bytes }: Eid): void {
  if (family === Family.mac) writeAddress(writer, { kind: "mac", bytes });
  else if (family === Family.name) writeAddress(writer, { kind: "name", bytes });
  else writeIp(writer, bytes);
}

function writeGroupEid(writer: Writer, eid: Eid): void {
  const { source, group } = splitGroup(eid);
  const mark = beginLcaf(writer, LcafType.multicastInfo << 8);
  if (eid.padded) writer.u16(0);
  writer.u32(eid.iid);
  writer.u32((source.length << 8) | group.length);
  writeIp(writer, source.bytes);
  writeIp(writer, group.bytes);
  endLcaf(writer, mark, eid.padded ? 2 : 0);
}

export function writeEid(writer: Writer, eid: Eid): void {
  if (eid.family === Family.opaque) writer.bytes(eid.bytes.subarray(1));
  else if (isGroupEid(eid)) writeGroupEid(writer, eid);
  else if (eid.iid === 0) writePlainEid(writer, eid);
  else {
    const mark = beginLcaf(writer, (LcafType.instanceId << 8) | IID_MASK_LENGTH);
    writer.u32(eid.iid);
    writePlainEid(writer, eid);
    endLcaf(writer, mark);
  }
}
