/** Opens the One-Time Key of a Protected Map-Request with a key shared with its sender (RFC 9303 §6.5). */

import type { Refusal } from "../host/drop-reasons.ts";
import type { Key } from "../wire/auth.ts";
import type { Nonce } from "../wire/header.ts";
import type { EcmAd } from "../wire/lisp-sec.ts";
import { WrapId } from "../wire/lisp-sec.ts";
import { unwrapOtk } from "../wire/otk.ts";

function refuse(reason: Refusal["reason"], cause: string): Refusal {
  return { reason, detail: () => `a Protected Map-Request ${cause}` };
}

/** `owner` says whose `keys` they are, for the text of a refusal. */
export function openOtk(
  { otk }: EcmAd,
  nonce: Nonce,
  keys: readonly Key[],
  owner: string,
): Uint8Array | Refusal {
  if (otk.wrapId === WrapId.none) return refuse("algorithm-refused", "has its key in the clear");
  if (otk.wrapId !== WrapId.aes) return refuse("algorithm-refused", `has OTK Wrapping ID ${otk.wrapId}`);
  const key = keys.find(({ id }) => id === otk.keyId);
  if (!key) return refuse("unknown-key-id", `uses key-id ${otk.keyId}, which ${owner} does not have`);
  return (
    unwrapOtk(otk, key, nonce) ??
    refuse("bad-mac", `has a wrong key; compare key-id ${otk.keyId} of ${owner} at both ends`)
  );
}
