import { byteAt, type Reader, WireError } from "./bytes.ts";
import { type EcmHeader, readEcmHeader } from "./ecm.ts";
import { Type } from "./header.ts";
import { type MapNotify, type MapNotifyAck, type MapRegister, readSigned } from "./map-register.ts";
import { type MapReply, readMapReply } from "./map-reply.ts";
import { type MapRequest, readMapRequest } from "./map-request.ts";

export type BareMessage = MapRequest | MapReply | MapRegister | MapNotify | MapNotifyAck;

export interface Ecm {
  readonly type: "ecm";
  readonly header: EcmHeader;
  readonly message: BareMessage;
}

export type Message = BareMessage | Ecm;

const UNSUPPORTED: Readonly<Record<number, string>> = {
  6: "a Map-Referral of LISP-DDT (RFC 8111)",
  7: "an Info-Request or Info-Reply of NAT traversal, which RFC 9301 does not define",
  [Type.ecm]: "an ECM inside an ECM",
  15: "a Shared Extension Message (RFC 9304)",
};

function peekType(reader: Reader): number {
  if (reader.remaining === 0) throw new WireError("truncated", "truncated: the message is empty");
  return byteAt(reader.buffer, reader.offset) >> 4;
}

function readBareMessage(reader: Reader): BareMessage {
  const type = peekType(reader);
  switch (type) {
    case Type.mapRequest:
      return readMapRequest(reader);
    case Type.mapReply:
      return readMapReply(reader);
    case Type.mapRegister:
      return readSigned(reader, "map-register");
    case Type.mapNotify:
      return readSigned(reader, "map-notify");
    case Type.mapNotifyAck:
      return readSigned(reader, "map-notify-ack");
    default:
      throw new WireError("unsupported", `message type ${type}: ${UNSUPPORTED[type] ?? "unassigned"}`);
  }
}

/** Reads one control message whole, or throws a `WireError`. */
export function readMessage(reader: Reader): Message {
  if (peekType(reader) !== Type.ecm) return readBareMessage(reader);
  const header = readEcmHeader(reader);
  return { type: "ecm", header, message: readBareMessage(header.payload) };
}
