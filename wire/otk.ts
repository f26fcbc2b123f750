/** What LISP-SEC does with its One-Time Keys (RFC 9303 §6.5 to §6.9). */

import { aeskw } from "@noble/ciphers/aes.js";
import { hkdf } from "@noble/hashes/hkdf.js";
import { hmac } from "@noble/hashes/hmac.js";
import { sha1 } from "@noble/hashes/legacy.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { type CHash, utf8ToBytes } from "@noble/hashes/utils.js";
import type { Key } from "./auth.ts";
import { Writer } from "./bytes.ts";
import { covers, type Eid, sameEid } from "./eid.ts";
import type { Nonce } from "./header.ts";
import { hasMac } from "./hmac.ts";
import {
  type Authorisation,
  type EcmAd,
  type EidAd,
  HashId,
  OTK_SIZE,
  type ReplyAd,
  WrapId,
  type WrappedOtk,
  writeEidAd,
  writeReplyAd,
} from "./lisp-sec.ts";
import { type MapReply, ReplyFlag, writeMapReply } from "./map-reply.ts";
import type { MappingRecord } from "./record.ts";

const WRAP_LABEL = utf8ToBytes("OTK-Key-Wrap");
const scratch = new Writer();

/** The algorithms that this node's ITR asks for. It accepts no others in a reply. */
const PREFERRED = { requestedHmacId: HashId.sha256, kdfId: HashId.sha256 } as const;

/** The algorithms that an ITR has asked for. */
export type Preferences = Pick<EcmAd, "requestedHmacId" | "kdfId">;

export type AuthorisedPrefixes = Pick<Authorisation, "prefixes" | "etrCantSign">;

/** All that is needed to protect a Map-Reply. */
export interface Seal {
  readonly eidAd: EidAd;
  readonly msOtk: Uint8Array;
  readonly requestedHmacId: number;
}

/** The algorithm to use: SHA-256 if the request has no preference, or names one that is not known here. */
function supported(id: number): number {
  return id === HashId.sha1 ? id : HashId.sha256;
}

function hashOf(id: number): CHash {
  return id === HashId.sha1 ? sha1 : sha256;
}

function macLengthOf(id: number): number {
  return id === HashId.sha1 ? 12 : 16;
}

export function makeOtk(random: { u32(): number }): Uint8Array {
  return new Uint8Array(Uint32Array.from({ length: OTK_SIZE / 4 }, () => random.u32()).buffer);
}

function perMessageKey(key: Key, { high, low }: Nonce): Uint8Array {
  scratch.reset().u32(high);
  scratch.u32(low);
  scratch.bytes(WRAP_LABEL);
  return key.derive(scratch.toBytes(), OTK_SIZE);
}

export function wrapOtk(otk: Uint8Array, key: Key, nonce: Nonce): WrappedOtk {
  return { keyId: key.id, wrapId: WrapId.aes, bytes: aeskw(perMessageKey(key, nonce)).encrypt(otk) };
}

/** Undefined if the OTK was wrapped with another key or for another nonce. */
export function unwrapOtk({ bytes }: WrappedOtk, key: Key, nonce: Nonce): Uint8Array | undefined {
  const cipher = aeskw(perMessageKey(key, nonce));
  try {
    return cipher.decrypt(bytes);
  } catch {
    return undefined;
  }
}

/** The Authentication Data of an ITR's Protected Map-Request. */
export function protectRequest(otk: Uint8Array, key: Key, nonce: Nonce): EcmAd {
  return { ...PREFERRED, otk: wrapOtk(otk, key, nonce) };
}

function deriveMsOtk(itrOtk: Uint8Array, kdfId: number): Uint8Array {
  return hkdf(hashOf(kdfId), itrOtk, undefined, undefined, OTK_SIZE);
}

/** Writes the HMAC of `bytes` over the zeros that were left for it at their end. */
function sign(bytes: Uint8Array, hmacId: number, key: Uint8Array): void {
  const length = macLengthOf(hmacId);
  bytes.set(hmac(hashOf(hmacId), key, bytes).subarray(0, length), bytes.length - length);
}

function isSigned({ bytes, hmacId, macLength }: EidAd | ReplyAd, key: Uint8Array): boolean {
  const hash = hashOf(hmacId);
  if (macLength !== macLengthOf(hmacId) && macLength !== hash.outputLen) return false;
  const at = bytes.length - macLength;
  const expected = hmac(hash, key, bytes.slice().fill(0, at));
  return hasMac(bytes, at, macLength, expected);
}

/** The Map-Server's step (§6.7.1): signs the EID-AD with the ITR-OTK, and derives the MS-OTK. */
export function authorise(
  itrOtk: Uint8Array,
  { requestedHmacId, kdfId: requestedKdfId }: Preferences,
  authorised: AuthorisedPrefixes,
): Seal {
  const fields = { ...authorised, kdfId: supported(requestedKdfId), hmacId: supported(requestedHmacId) };
  const macLength = macLengthOf(fields.hmacId);
  writeEidAd(scratch.reset(), fields, macLength);
  const bytes = scratch.toBytes();
  sign(bytes, fields.hmacId, itrOtk);
  return {
    eidAd: { ...fields, bytes, macLength },
    msOtk: deriveMsOtk(itrOtk, fields.kdfId),
    requestedHmacId,
  };
}

/** The most bytes that LISP-SEC adds to a Map-Reply about these EIDs. */
export function protectionSize(prefixes: readonly Eid[]): number {
  const [hmacId, macLength] = [HashId.sha256, macLengthOf(HashId.sha256)];
  writeEidAd(scratch.reset(), { prefixes, etrCantSign: false, kdfId: 0, hmacId }, macLength);
  return 4 + scratch.length + 4 + macLength;
}

/** The step of the ETR, or of a Map-Server that sends a proxy reply (§6.8): signs with the MS-OTK. */
export function writeProtectedReply(writer: Writer, reply: Omit<MapReply, "type">, seal: Seal): void {
  const start = writer.offset;
  const hmacId = supported(seal.requestedHmacId);
  writeMapReply(writer, { ...reply, flags: reply.flags | ReplyFlag.security });
  writeReplyAd(writer, seal.eidAd, hmacId, macLengthOf(hmacId));
  sign(writer.buffer.subarray(start, writer.offset), hmacId, seal.msOtk);
}

/**
 * §6.9: limits the records to the prefixes that the Map-Server has authorised. A record inside such a prefix
 * is kept. A wider record is narrowed to the prefix, unless the reply has a record for exactly that prefix.
 */
export function intersect(records: readonly MappingRecord[], prefixes: readonly Eid[]): AuthorisedRecords {
  const kept = records.filter(({ eid }) => prefixes.some((prefix) => covers(prefix, eid)));
  const longestFirst = records.toSorted((a, b) => b.eid.length - a.eid.length);
  for (const prefix of prefixes) {
    const wider = longestFirst.find(({ eid }) => covers(eid, prefix));
    if (wider && !kept.some(({ eid }) => sameEid(eid, prefix))) kept.push({ ...wider, eid: prefix });
  }
  return { records: kept, overclaimed: records.find((record) => !kept.includes(record))?.eid };
}

export interface AuthorisedRecords {
  readonly records: readonly MappingRecord[];
  /** The EID of the first record that reached beyond the authorised prefixes. */
  readonly overclaimed: Eid | undefined;
}

export interface Verified extends AuthorisedRecords {
  readonly etrCantSign: boolean;
}

export interface Unverified {
  readonly reason: "unprotected" | "algorithm-refused" | "bad-mac";
  /** Completes "a Map-Reply …". */
  readonly cause: string;
}

/** The ITR's step (§6.9): checks both HMACs, and keeps only what the Map-Server has authorised. */
export function verifyReply({ ad, records }: MapReply, itrOtk: Uint8Array): Verified | Unverified {
  if (!ad) return { reason: "unprotected", cause: "has no LISP-SEC protection" };
  const { eidAd } = ad;
  if ([ad.hmacId, eidAd.hmacId, eidAd.kdfId].some((id) => id !== HashId.sha256))
    return { reason: "algorithm-refused", cause: "is protected with another hash than SHA-256" };
  if (!isSigned(eidAd, itrOtk)) return { reason: "bad-mac", cause: "has a wrong EID HMAC" };
  if (!isSigned(ad, deriveMsOtk(itrOtk, eidAd.kdfId)))
    return { reason: "bad-mac", cause: "has a wrong PKT HMAC" };
  // The ETR-Cant-Sign bit is believed only if there is one prefix. With several it could refer to any of
  // them, and an attacker on the path could have added a prefix to the request to get the bit set.
  return {
    ...intersect(records, eidAd.prefixes),
    etrCantSign: eidAd.etrCantSign && eidAd.prefixes.length === 1,
  };
}

/** How a node takes part in LISP-SEC. */
export interface SecPolicy {
  /**
   * With `answer`, the node answers protected lookups, but its own are unprotected. With `protect`, its own
   * are protected too, and it falls back to an unprotected one if no ETR can sign. With `require`, it neither
   * sends nor answers unprotected lookups.
   */
  readonly mode: (typeof SEC_MODES)[number];
  /** Shared between ITRs and Map-Resolvers. All are accepted. */
  readonly keys: readonly Key[];
  /** The key with which this node wraps the OTKs that it sends. */
  readonly key: Key;
  /** The Map-Resolvers whose OTKs may come unencrypted (§6.6). */
  readonly clearFrom: readonly Uint8Array[];
}

export const SEC_MODES = ["answer", "protect", "require"] as const;
