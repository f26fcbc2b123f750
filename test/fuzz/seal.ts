/** Makes the lengths, checksums and MACs of a changed packet right again, as far as it can be read. */
import { CHECKSUM_OFFSET } from "../../mapserver/scsp/packet.ts";
import { isKnownMac, type Key, MAC_OFFSET, sign } from "../../wire/auth.ts";
import { byteAt, Reader, setU16, u16At, WireError } from "../../wire/bytes.ts";
import { complement, sum } from "../../wire/checksum.ts";
import { DATA_HEADER_SIZE } from "../../wire/data-header.ts";
import { type Nonce, Type } from "../../wire/header.ts";
import { fixIpv4Checksum, IPV6_HEADER_SIZE, Protocol } from "../../wire/ip-header.ts";
import { readEcmAd } from "../../wire/lisp-sec.ts";
import { authorise, writeProtectedReply } from "../../wire/otk.ts";
import { decode, encode } from "../support/peer.ts";
import { attempt } from "./parser.ts";

const UDP_HEADER_SIZE = 8;
const ECM_HEADER_SIZE = 4;
const ECM_SECURITY = 8;
const TCP_CHECKSUM = 16;

type Seal = (payload: Uint8Array) => void;

function sealTcp(segment: Uint8Array, addresses: number): void {
  setU16(segment, TCP_CHECKSUM, 0);
  const total = addresses + Protocol.tcp + segment.length + sum(segment, 0, segment.length);
  setU16(segment, TCP_CHECKSUM, complement(total));
}

/** A UDP checksum becomes zero, which means that there is none. */
export function sealIp(packet: Uint8Array, sealUdpPayload?: Seal): Uint8Array {
  const ipv4 = byteAt(packet, 0) >> 4 === 4;
  const payload = packet.subarray(ipv4 ? (byteAt(packet, 0) & 0xf) * 4 : IPV6_HEADER_SIZE);
  setU16(packet, ipv4 ? 2 : 4, ipv4 ? packet.length : payload.length);
  if (ipv4) fixIpv4Checksum(packet, 0);
  const protocol = packet[ipv4 ? 9 : 6];
  if (protocol === Protocol.tcp) sealTcp(payload, ipv4 ? sum(packet, 12, 20) : sum(packet, 8, 40));
  if (protocol === Protocol.udp) {
    setU16(payload, 4, payload.length);
    setU16(payload, 6, 0);
    sealUdpPayload?.(payload.subarray(UDP_HEADER_SIZE));
  }
  return packet;
}

/** Seals an ECM's inner headers, and passes the message itself on. */
export function sealControl(message: Uint8Array, sealMessage?: Seal): Uint8Array {
  if (byteAt(message, 0) >> 4 === Type.ecm) {
    const reader = new Reader(message, ECM_HEADER_SIZE);
    if (byteAt(message, 0) & ECM_SECURITY) attempt(WireError, () => readEcmAd(reader));
    sealIp(message.subarray(reader.offset), sealMessage);
  } else sealMessage?.(message);
  return message;
}

/** A protected Map-Reply with both HMACs made anew, as by a Map-Server that has the OTK. Anything else is left. */
export function protectAgain(
  message: Uint8Array,
  otkOf: (nonce: Nonce) => Uint8Array | undefined,
): Uint8Array {
  const protect = (): Uint8Array | undefined => {
    const reply = decode(message);
    const otk = reply.ad && otkOf(reply.nonce);
    if (!otk) return undefined;
    const { eidAd, hmacId } = reply.ad;
    const seal = authorise(otk, { requestedHmacId: hmacId, kdfId: eidAd.kdfId }, eidAd);
    return encode((writer) => writeProtectedReply(writer, reply, seal));
  };
  return (byteAt(message, 0) >> 4 === Type.mapReply && attempt(WireError, protect)) || message;
}

export function sealData(packet: Uint8Array, sealUdpPayload?: Seal): Uint8Array {
  sealIp(packet.subarray(DATA_HEADER_SIZE), sealUdpPayload);
  return packet;
}

export function signAgain(message: Uint8Array, key: Key): void {
  const type = byteAt(message, 0) >> 4;
  const [algorithm, macLength] = [byteAt(message, 13), u16At(message, MAC_OFFSET - 2)];
  const signed = type >= Type.mapRegister && type <= Type.mapNotifyAck;
  if (signed && isKnownMac(algorithm, macLength) && message.length >= MAC_OFFSET + macLength)
    sign(message, 0, message.length, { key, algorithm, macLength, coverage: "whole" });
}

export function sealScsp(packet: Uint8Array): Uint8Array {
  setU16(packet, 2, packet.length);
  setU16(packet, CHECKSUM_OFFSET, 0);
  setU16(packet, CHECKSUM_OFFSET, complement(sum(packet, 0, packet.length)));
  return packet;
}
