/**
 * Opens the One-Time Key of a Protected Map-Request, and wraps it for the next hop (RFC 9303 §6.5 to §6.8).
 */

import type { Refusal } from "../host/drop-reasons.ts";
import { openOtk } from "../peer/open-otk.ts";
import type { Key } from "../wire/auth.ts";
import type { Nonce } from "../wire/header.ts";
import { type Ip, includesIp } from "../wire/ip.ts";
import { type EcmAd, OTK_SIZE, WrapId } from "../wire/lisp-sec.ts";
import {
  type AuthorisedPrefixes,
  authorise,
  type Preferences,
  type SecPolicy,
  wrapOtk,
} from "../wire/otk.ts";

/**
 * The LISP-SEC data of a request on its way to a Map-Server, which alone may sign with the ITR's One-Time
 * Key.
 */
export interface Protection extends Preferences {
  readonly itrOtk: Uint8Array;
}

export function openProtection(ad: EcmAd, nonce: Nonce, from: Ip, policy: SecPolicy): Protection | Refusal {
  const { requestedHmacId, kdfId, otk } = ad;
  const itrOtk =
    otk.wrapId === WrapId.none && includesIp(policy.clearFrom, from)
      ? otk.bytes.subarray(-OTK_SIZE)
      : openOtk(ad, nonce, policy.keys, "lisp-sec");
  return "reason" in itrOtk ? itrOtk : { itrOtk, requestedHmacId, kdfId };
}

/**
 * §6.6 allows the key to be forwarded in the clear. It is wrapped again all the same, because the network
 * between members is the same untrusted one as between sites.
 */
export function forMapServer({ itrOtk, requestedHmacId, kdfId }: Protection, key: Key, nonce: Nonce): EcmAd {
  return { requestedHmacId, kdfId, otk: wrapOtk(itrOtk, key, nonce) };
}

/** §6.7.1. `key` is the one with which the ETR registered. */
export function forEtr(protection: Protection, claim: AuthorisedPrefixes, key: Key, nonce: Nonce): EcmAd {
  const { eidAd, msOtk, requestedHmacId } = authorise(protection.itrOtk, protection, claim);
  return { requestedHmacId, kdfId: eidAd.kdfId, otk: wrapOtk(msOtk, key, nonce), eidAd };
}
