/** One control message as plain data. */
import { bytesToHex } from "@noble/hashes/utils.js";
import { Algorithm, type Key, verify } from "./auth.ts";
import { describeRecord, formatAddress, type RecordView } from "./describe.ts";
import { formatEid } from "./eid-text.ts";
import { formatNonce, type Identity } from "./header.ts";
import { formatIp } from "./ip.ts";
import type { EcmAd, EidAd } from "./lisp-sec.ts";
import { RegisterFlag, type Signed } from "./map-register.ts";
import { ReplyFlag } from "./map-reply.ts";
import { type MapRequest, RequestFlag } from "./map-request.ts";
import type { Message } from "./message.ts";

export interface MessageView {
  readonly type?: Message["type"];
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
  readonly inner?: { readonly [field: string]: string | number | undefined };
  /**
   * The Authentication Data of RFC 9303. `keyId` and `wrapId` come from an ECM's OTK-AD. The other two come
   * from the EID-AD, which is present once a Map-Server has signed one.
   */
  readonly lispSec?:
    | {
        readonly keyId?: number;
        readonly wrapId?: number;
        readonly vouched?: readonly string[];
        readonly etrCantSign?: boolean;
      }
    | undefined;
  /** What an ECM carries. */
  readonly message?: MessageView | undefined;
}

function flagNames(flags: number, masks: Readonly<Record<string, number>>): string[] {
  const set = Object.keys(masks).filter((name) => flags & (masks[name] ?? 0));
  return set.map((name) => name.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`));
}

function identityFields(identity: Identity | undefined): MessageView {
  return identity ? { xtrId: bytesToHex(identity.xtrId), siteId: bytesToHex(identity.siteId) } : {};
}

function dissectAd(otk: EcmAd["otk"] | undefined, eidAd: EidAd | undefined): MessageView["lispSec"] {
  return {
    ...(otk && { keyId: otk.keyId, wrapId: otk.wrapId }),
    ...(eidAd && { vouched: eidAd.prefixes.map(formatEid), etrCantSign: eidAd.etrCantSign }),
  };
}

function dissectRequest(request: MapRequest): MessageView {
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

function dissectSigned(message: Signed, keys: readonly Key[]): MessageView {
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

export function dissectMessage(message: Message, keys: readonly Key[]): MessageView {
  if (message.type === "ecm") {
    const { source, destination, sourcePort, destinationPort, ad } = message.header;
    const addresses = {
      source: source && formatIp(source),
      destination: destination && formatIp(destination),
    };
    const inner = { ...addresses, sourcePort, destinationPort };
    return {
      type: "ecm",
      inner,
      lispSec: ad && dissectAd(ad.otk, ad.eidAd),
      message: dissectMessage(message.message, keys),
    };
  }
  const common = { type: message.type, nonce: formatNonce(message.nonce) };
  if (message.type === "map-request") return { ...common, ...dissectRequest(message) };
  if (message.type !== "map-reply") return { ...common, ...dissectSigned(message, keys) };
  return {
    ...common,
    flags: flagNames(message.flags, ReplyFlag),
    lispSec: message.ad && dissectAd(undefined, message.ad.eidAd),
    records: message.records.map(describeRecord),
  };
}
