/** A registration's owner: its xTR-ID and Site-ID, or without them its address or "". */
import { bytesToHex, hexToBytes } from "@noble/hashes/utils.js";
import { type Identity, isDecentXtr, isOwnKind } from "../wire/header.ts";

/** The xTR that a message says it is from, or "" where it does not say. */
export function senderOf({ identity }: { readonly identity?: Identity | undefined }): string {
  return identity ? `${bytesToHex(identity.xtrId)}/${bytesToHex(identity.siteId)}` : "";
}

/** What `senderOf` was given, in hex. */
export function identityOf(owner: string): { readonly xtrId: string; readonly siteId: string } | undefined {
  const [xtrId, siteId] = owner.split("/");
  return xtrId && siteId ? { xtrId, siteId } : undefined;
}

function trailerOf(owner: string): Identity | undefined {
  const identity = identityOf(owner);
  return identity && { xtrId: hexToBytes(identity.xtrId), siteId: hexToBytes(identity.siteId) };
}

/** Whether the owner is a router that runs this program. All the locators that it registers are its own. */
export function isOwnKindOwner(owner: string): boolean {
  return isOwnKind(trailerOf(owner));
}

/** Whether the owner is a router that registers with every Map-Server itself. */
export function isDecentOwner(owner: string): boolean {
  return isDecentXtr(trailerOf(owner));
}
