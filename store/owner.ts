/** A registration's owner: its xTR-ID and Site-ID, or without them its address or "". */
import { bytesToHex } from "@noble/hashes/utils.js";
import type { Identity } from "../wire/header.ts";

/** The xTR that a message says it is from, or "" where it does not say. */
export function senderOf({ identity }: { readonly identity?: Identity | undefined }): string {
  return identity ? `${bytesToHex(identity.xtrId)}/${bytesToHex(identity.siteId)}` : "";
}

/** What `senderOf` was given, in hex. */
export function identityOf(owner: string): { readonly xtrId: string; readonly siteId: string } | undefined {
  const [xtrId, siteId] = owner.split("/");
  return xtrId && siteId ? { xtrId, siteId } : undefined;
}
