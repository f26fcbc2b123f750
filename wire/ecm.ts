/**
 * The Encapsulated Control Message (RFC 9301 §5.8).
 *
 *   bits     4      1   1   26
 *        | Type=8 | S | D | -  |
 *   bytes             n                20 or 40       8               n
 *        | Authentication Data if S | IP header | UDP header | control message |
 *
 * lisp-sec.ts shows the Authentication Data. D marks a message of LISP-DDT.
 */

import { ipOf } from "./address.ts";
import { type Reader, u16At, WireError, type Writer } from "./bytes.ts";
import { isGroupEid, isIpEid, splitGroup } from "./eid.ts";
import { Type } from "./header.ts";
import { CONTROL_PORT, DATA_PORT, type Endpoint, type Ip } from "./ip.ts";
import { type EcmAd, readEcmAd, writeEcmAd } from "./lisp-sec.ts";
import { type MapRequest, writeMapRequest } from "./map-request.ts";
import { hasGoodChecksum, readInnerUdp, readIpPacket, readUdp, type UdpDatagram, writeUdp } from "./udp.ts";

const SECURITY = 1 << 27;
const DDT = 1 << 26;

export interface EcmHeader extends UdpDatagram {
  readonly ddt: boolean;
  /** Present in a Protected Map-Request (RFC 9303). */
  readonly ad: EcmAd | undefined;
  /** Where the encapsulated packet starts in the buffer that was read. */
  readonly innerStart: number;
  /** Absent where there is no inner IP header. */
  readonly source?: Ip | undefined;
  readonly destination?: Ip | undefined;
}

/** lispers.net leaves the IP header out when the EID is a name. */
function startsWithUdp({ buffer, offset, remaining }: Reader): boolean {
  return u16At(buffer, offset + 2) === CONTROL_PORT && u16At(buffer, offset + 4) === remaining;
}

export function readEcmHeader(reader: Reader): EcmHeader {
  const word = reader.u32();
  const ad = word & SECURITY ? readEcmAd(reader) : undefined;
  const innerStart = reader.offset;
  const packet = startsWithUdp(reader) ? undefined : readIpPacket(reader);
  const udp = packet ? readInnerUdp(packet) : readUdp(reader);
  // RFC 9301 §5.8 forbids a zero checksum, but lispers.net sends one and the outer checksum covers it all.
  if (packet && !hasGoodChecksum(packet, udp))
    throw new WireError("malformed", "the inner UDP checksum is wrong");
  const { sourcePort, destinationPort, payload } = udp;
  if (sourcePort === DATA_PORT || destinationPort === DATA_PORT) {
    throw new WireError("malformed", `an ECM with inner port ${DATA_PORT}`);
  }
  const ddt = (word & DDT) !== 0;
  return {
    ddt,
    ad,
    innerStart,
    source: packet?.source,
    destination: packet?.destination,
    sourcePort,
    destinationPort,
    payload,
  };
}

function innerDestination({ records }: MapRequest): Ip | undefined {
  const eid = records[0]?.eid;
  if (eid && isGroupEid(eid)) return splitGroup(eid).group.bytes;
  return eid && isIpEid(eid) ? eid.bytes : undefined;
}

/**
 * Writes a Map-Request in an ECM. The inner destination is the requested EID, or the receiver's address `to`
 * if the EID is not an IP address.
 */
export function writeEncapsulatedRequest(
  writer: Writer,
  request: MapRequest,
  replyPort: number,
  to: Ip,
  ad?: EcmAd,
): void {
  const destination = innerDestination(request) ?? to;
  const { sourceEid, itrRlocs } = request;
  const sources = [sourceEid && isIpEid(sourceEid) ? sourceEid.bytes : undefined, ...itrRlocs.map(ipOf)];
  const source =
    sources.find((ip) => ip?.length === destination.length) ?? new Uint8Array(destination.length);
  writeEncapsulated(
    writer,
    { ip: source, port: replyPort },
    destination,
    () => writeMapRequest(writer, request),
    ad,
  );
}

export function writeEcmHeader(writer: Writer, ad: EcmAd | undefined): void {
  writer.u32((Type.ecm << 28) | (ad ? SECURITY : 0));
  if (ad) writeEcmAd(writer, ad);
}

export function writeEncapsulated(
  writer: Writer,
  from: Endpoint,
  destination: Ip,
  writeMessage: () => void,
  ad?: EcmAd,
): void {
  writeEcmHeader(writer, ad);
  writeUdp(writer, from, { ip: destination, port: CONTROL_PORT }, writeMessage);
}
