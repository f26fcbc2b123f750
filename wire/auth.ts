import { hkdf } from "@noble/hashes/hkdf.js";
import { hmac } from "@noble/hashes/hmac.js";
import { sha1 } from "@noble/hashes/legacy.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, type CHash, concatBytes, utf8ToBytes } from "@noble/hashes/utils.js";
import { byteAt, u16At, Writer } from "./bytes.ts";
import { Type } from "./header.ts";
import { Hmac, hasMac } from "./hmac.ts";

/** RFC 9301 §12.5. */
export const Algorithm = { none: 0, sha1: 1, sha256: 2, sha256Hkdf: 3 } as const;

/** Where the Authentication Data starts in a Map-Register, Map-Notify or Map-Notify-Ack. */
export const MAC_OFFSET = 16;

const MAC_LENGTHS: Readonly<Record<number, readonly [sent: number, alsoAccepted: number]>> = {
  // Deployed routers accept algorithms 1 and 2 only with the full hash, although the algorithms' names
  // (HMAC-SHA-1-96 and HMAC-SHA-256-128) say that it is truncated.
  [Algorithm.sha1]: [20, 12],
  [Algorithm.sha256]: [32, 16],
  [Algorithm.sha256Hkdf]: [16, 32],
};

const SALTS: Readonly<Record<number, Uint8Array>> = {
  [Type.mapRegister]: utf8ToBytes("Map-Register Authentication"),
  [Type.mapNotify]: utf8ToBytes("Map-Notify Authentication"),
  [Type.mapNotifyAck]: utf8ToBytes("Map-Notify-Ack Authentication"),
};

const ZEROS = new Uint8Array(32);

/** What a MAC covers: the whole message, or only as far as its last record. */
export type Coverage = "whole" | "records";

/** How a message is, or is to be, authenticated. */
export interface Signing {
  readonly key: Key;
  readonly algorithm: number;
  readonly macLength: number;
  readonly coverage: Coverage;
}

const macInput = new Writer(new Uint8Array(1 << 16));

/** A pre-shared secret. Its fields are private so that no log or dump can show it. */
export class Key {
  /** Identifies the secret in the saved table of nonces, without revealing it. */
  readonly fingerprint: string;
  readonly #secret: Uint8Array;
  readonly #sha1: Hmac;
  readonly #sha256: Hmac;

  constructor(
    readonly id: number,
    secret: string,
  ) {
    this.#secret = utf8ToBytes(secret);
    this.#sha1 = new Hmac(sha1, this.#secret);
    this.#sha256 = new Hmac(sha256, this.#secret);
    this.fingerprint = bytesToHex(this.#sha256.of(utf8ToBytes("nonce table"))).slice(0, 16);
  }

  /** An HMAC under this secret, for protocols other than LISP. */
  hmac(hash: CHash): Hmac {
    return new Hmac(hash, this.#secret);
  }

  /** HKDF-SHA256 of `prefix` followed by the secret, with no salt or info. */
  derive(prefix: Uint8Array, length: number): Uint8Array {
    return hkdf(sha256, concatBytes(prefix, this.#secret), undefined, undefined, length);
  }

  /**
   * The full MAC of the message from `start` to `end`, with its Authentication Data taken as zero (RFC 9301
   * §5.6). The next call may overwrite the result.
   */
  mac(buffer: Uint8Array, start: number, end: number): Uint8Array {
    const macLength = u16At(buffer, start + MAC_OFFSET - 2);
    const algorithm = byteAt(buffer, start + 13);
    macInput.reset().copy(buffer, start, start + MAC_OFFSET);
    macInput.copy(ZEROS, 0, macLength);
    macInput.copy(buffer, start + MAC_OFFSET + macLength, end);
    if (algorithm === Algorithm.sha1) return this.#sha1.of(macInput.buffer, macInput.length);
    if (algorithm === Algorithm.sha256) return this.#sha256.of(macInput.buffer, macInput.length);
    const message = macInput.buffer.subarray(0, macInput.length);
    const material = concatBytes(message.subarray(4, 12), this.#secret);
    return hmac(sha256, hkdf(sha256, material, SALTS[byteAt(message, 0) >> 4], undefined, 32), message);
  }
}

/** How this node signs what it originates. */
export function signingWith(key: Key, algorithm: number): Signing {
  return { key, algorithm, macLength: MAC_LENGTHS[algorithm]?.[0] ?? 0, coverage: "whole" };
}

export function isKnownMac(algorithm: number, macLength: number): boolean {
  return MAC_LENGTHS[algorithm]?.includes(macLength) ?? false;
}

/** Fills in the Authentication Data of a message whose MAC covers `start` to `end`. */
export function sign(buffer: Uint8Array, start: number, end: number, { key, macLength }: Signing): void {
  const mac = key.mac(buffer, start, end);
  for (let i = 0; i < macLength; i++) buffer[start + MAC_OFFSET + i] = byteAt(mac, i);
}

function macMatches(covered: Uint8Array, end: number, key: Key, macLength: number): boolean {
  return hasMac(covered, MAC_OFFSET, macLength, key.mac(covered, 0, end));
}

/**
 * Checks a message's MAC. Returns how the message was signed, or undefined if the MAC is wrong. RFC 9301 §5.6
 * ends the MAC at the last record, but deployed routers include the xTR-ID, so both are tried.
 */
export function verify(
  message: { readonly bytes: Uint8Array; readonly recordsEnd: number },
  key: Key,
): Signing | undefined {
  const { bytes, recordsEnd } = message;
  const algorithm = byteAt(bytes, 13);
  const macLength = u16At(bytes, MAC_OFFSET - 2);
  if (!isKnownMac(algorithm, macLength)) return undefined;
  if (macMatches(bytes, bytes.length, key, macLength))
    return { key, algorithm, macLength, coverage: "whole" };
  if (recordsEnd < bytes.length && macMatches(bytes, recordsEnd, key, macLength)) {
    return { key, algorithm, macLength, coverage: "records" };
  }
  return undefined;
}

/** Verifies with the key whose ID the message gives. SHA-1 is accepted only if `legacy` is set. */
export function verifyWithAny(
  message: Parameters<typeof verify>[0] & { readonly keyId: number; readonly algorithm: number },
  keys: readonly Key[],
  legacy: boolean,
): Signing | undefined {
  const key = keys.find(({ id }) => id === message.keyId);
  return key && (legacy || message.algorithm !== Algorithm.sha1) ? verify(message, key) : undefined;
}
