/** Whose registration an entry is. */
import { bytesToHex, hexToBytes } from "@noble/hashes/utils.js";
import type { Identity } from "../wire/header.ts";
import { formatIp, type Ip, parseIp } from "../wire/ip.ts";

/** A router is known by its xTR-ID and Site-ID, or where it sends none, by its address. */
export interface Owner {
  /** Equal for equal owners. It is also how an owner is shown, sorted and saved. */
  readonly key: string;
  readonly identity: Identity | undefined;
  readonly address: Ip | undefined;
}

/** For local and cached entries, and for a router of which neither xTR-ID nor address is known. */
export const NO_OWNER: Owner = { key: "", identity: undefined, address: undefined };

/** The owner of a message that carries this xTR-ID and Site-ID. */
export function ownerWith(identity: Identity | undefined): Owner {
  if (!identity) return NO_OWNER;
  return {
    key: `${bytesToHex(identity.xtrId)}/${bytesToHex(identity.siteId)}`,
    identity,
    address: undefined,
  };
}

export function ownerAt(address: Ip): Owner {
  return { key: formatIp(address), identity: undefined, address };
}

export function sameOwner(a: Owner, b: Owner): boolean {
  return a.key === b.key;
}

/** Reads a `key` from a state file. Throws a `TextError` where it is none. */
export function parseOwner(key: string): Owner {
  const [, xtrId, siteId] = /^([\da-f]{32})\/([\da-f]{16})$/.exec(key) ?? [];
  if (xtrId && siteId) return ownerWith({ xtrId: hexToBytes(xtrId), siteId: hexToBytes(siteId) });
  return key === "" ? NO_OWNER : ownerAt(parseIp(key));
}
