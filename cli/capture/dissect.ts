/** One LISP datagram as plain data. */
import { bytesToHex } from "@noble/hashes/utils.js";
import { SCSP_PORT } from "../../mapserver/scsp/sync.ts";
import { Algorithm, type Key, verify } from "../../wire/auth.ts";
import { type Reader, WireError } from "../../wire/bytes.ts";
import { CONTROL_INSTANCE, type DataHeader, readDataHeader } from "../../wire/data-header.ts";
import { describeRecord, formatAddress, type RecordView } from "../../wire/describe.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { formatNonce, type Identity } from "../../wire/header.ts";
import { CONTROL_PORT, DATA_PORT, formatIp } from "../../wire/ip.ts";
import { RegisterFlag, type Signed } from "../../wire/map-register.ts";
import { ReplyFlag } from "../../wire/map-reply.ts";
import { type MapRequest, RequestFlag } from "../../wire/map-request.ts";
import { type Message, readMessage } from "../../wire/message.ts";
import { readInnerUdp, readIpPacket, UDP } from "../../wire/udp.ts";
import { type Captured, isLispPort } from "./datagrams.ts";
import { dissectScsp, type ScspView } from "./scsp.ts";

export interface Dissection {
  readonly type?: Message["type"] | "data";
  readonly error?: string;
  readonly flags?: readonly string[];
  readonly nonce?: string;
  readonly sourceEid?: string | undefined;
  readonly itrRlocs?: readonly string[];
  readonly eids?: readonly string[];
  readonly records?: readonly RecordView[] | undefined;
  readonly keyId?: number;
  readonly algorithm?: number;
  readonly macLength?: number;
  /** "invalid" means that none of the given keys fits. */
  readonly mac?: "valid" | "invalid" | "unchecked" | "none";
  readonly xtrId?: string | undefined;
  readonly siteId?: string | undefined;
  readonly header?: DataHeader;
  readonly inner?: { readonly [field: string]: string | number | undefined };
  /** In place of `type`, for a packet that is SCSP and not LISP. */
  readonly scsp?: ScspView;
  /** What an ECM or a data packet of the control instance carries. */
  readonly message?: Dissection | undefined;
}

function flagNames(flags: number, masks: Readonly<Record<string, number>>): string[] {
  const set = Object.keys(masks).filter((name) => flags & (masks[name] ?? 0));
  return set.map((name) => name.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`));
}

function identityFields(identity: Identity | undefined): Dissection {
  return identity ? { xtrId: bytesToHex(identity.xtrId), siteId: bytesToHex(identity.siteId) } : {};
}

function dissectRequest(request: MapRequest): Dissection {
  const subscribes = request.records.some(({ subscribe }) => subscribe);
  return {
    flags: [...flagNames(request.flags, RequestFlag), ...(subscribes ? ["subscribe"] : [])],
    sourceEid: request.sourceEid && formatEid(request.sourceEid),
    itrRlocs: request.itrRlocs.map(formatAddress),
    eids: request.records.map(({ eid }) => formatEid(eid)),
    records: request.mapData && [describeRecord(request.mapData)],
    ...identityFields(request.identity),
  };
}

function dissectSigned(message: Signed, keys: readonly Key[]): Dissection {
  const { keyId, algorithm, macLength } = message;
  const verdict =
    keys.length === 0 ? "unchecked" : keys.some((key) => verify(message, key)) ? "valid" : "invalid";
  return {
    flags: flagNames(message.flags, RegisterFlag),
    keyId,
    algorithm,
    macLength,
    mac: algorithm === Algorithm.none ? "none" : verdict,
    ...identityFields(message.identity),
    records: message.records.map(describeRecord),
  };
}

function dissectMessage(message: Message, keys: readonly Key[]): Dissection {
  if (message.type === "ecm") {
    const { source, destination, sourcePort, destinationPort } = message.header;
    const addresses = {
      source: source && formatIp(source),
      destination: destination && formatIp(destination),
    };
    const inner = { ...addresses, sourcePort, destinationPort };
    return { type: "ecm", inner, message: dissectMessage(message.message, keys) };
  }
  const common = { type: message.type, nonce: formatNonce(message.nonce) };
  if (message.type === "map-request") return { ...common, ...dissectRequest(message) };
  if (message.type !== "map-reply") return { ...common, ...dissectSigned(message, keys) };
  return {
    ...common,
    flags: flagNames(message.flags, ReplyFlag),
    records: message.records.map(describeRecord),
  };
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
  // A client's own port may be any of the three, so the destination's counts first.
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
