import { SCSP_PORT } from "../../mapserver/scsp/scsp-server.ts";
import type { Key } from "../../wire/auth.ts";
import { type Reader, WireError } from "../../wire/bytes.ts";
import { CONTROL_INSTANCE, type DataHeader, readDataHeader } from "../../wire/data-header.ts";
import { dissectMessage, type MessageView } from "../../wire/dissect.ts";
import { CONTROL_PORT, DATA_PORT, formatIp } from "../../wire/ip.ts";
import { type Message, readMessage } from "../../wire/message.ts";
import { readInnerUdp, readIpPacket, UDP } from "../../wire/udp.ts";
import { type Captured, isLispPort } from "./datagrams.ts";
import { dissectScsp, type ScspView } from "./scsp.ts";

export interface Dissection extends Omit<MessageView, "type"> {
  readonly type?: Message["type"] | "data";
  readonly error?: string;
  readonly header?: DataHeader;
  /** In place of `type`, for a packet that is SCSP and not LISP. */
  readonly scsp?: ScspView;
}

function dissectData(reader: Reader, keys: readonly Key[]): Dissection {
  const header = readDataHeader(reader);
  if (header.keyId) return { type: "data", header, error: "the payload is encrypted (RFC 8061)" };
  const packet = readIpPacket(reader);
  const { source, destination, protocol, payload, missing } = packet;
  const inner = {
    source: formatIp(source),
    destination: formatIp(destination),
    protocol,
    size: payload.remaining,
  };
  if (missing > 0)
    return { type: "data", header, inner, error: `truncated: the inner packet lacks ${missing} bytes` };
  const udp = header.iid === CONTROL_INSTANCE && protocol === UDP ? readInnerUdp(packet) : undefined;
  const control = udp && [udp.sourcePort, udp.destinationPort].includes(CONTROL_PORT);
  return {
    type: "data",
    header,
    inner,
    message: control ? dissectMessage(readMessage(udp.payload), keys) : undefined,
  };
}

export function dissect({ from, to, payload }: Captured, keys: readonly Key[]): Dissection {
  if (typeof payload === "string") return { error: payload };
  // The port selects the protocol. A client may happen to send from 4341, 4342 or 4343, so the destination
  // port is preferred. The exception is 4342 to 4343, which is read as a LISP control message.
  const port =
    isLispPort(to.port) && (to.port !== SCSP_PORT || from.port !== CONTROL_PORT) ? to.port : from.port;
  try {
    if (port === SCSP_PORT) return dissectScsp(payload, keys);
    return port === DATA_PORT ? dissectData(payload, keys) : dissectMessage(readMessage(payload), keys);
  } catch (error) {
    if (error instanceof WireError) return { error: error.message };
    throw error;
  }
}
