/** Opens the One-Time Key of a Protected Map-Request, and wraps it for the next hop (RFC 9303 §6.5 to §6.8). */

import type { Refusal } from "../host/drop-reasons.ts";
import { openOtk } from "../peer/open-otk.ts";
import type { Key } from "../wire/auth.ts";
import type { Nonce } from "../wire/header.ts";
import { type Ip, includesIp } from "../wire/ip.ts";
import { type EcmAd, OTK_SIZE, WrapId } from "../wire/lisp-sec.ts";
import { authorise, type Preferences, type SecPolicy, type Vouched, wrapOtk } from "../wire/otk.ts";

/** A request that is on its way to a Map-Server, which alone may vouch with the ITR's key. */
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

/** §6.6 lets the key go on in the clear. Between members lies whatever lies between sites, so it is wrapped again. */
export function forMapServer({ itrOtk, requestedHmacId, kdfId }: Protection, key: Key, nonce: Nonce): EcmAd {
  return { requestedHmacId, kdfId, otk: wrapOtk(itrOtk, key, nonce) };
}

/** §6.7.1. `key` is the one with which the ETR registered. */
export function forEtr(protection: Protection, claim: Vouched, key: Key, nonce: Nonce): EcmAd {
  const { eidAd, msOtk, requestedHmacId } = authorise(protection.itrOtk, protection, claim);
  return { requestedHmacId, kdfId: eidAd.kdfId, otk: wrapOtk(msOtk, key, nonce), eidAd };
}
