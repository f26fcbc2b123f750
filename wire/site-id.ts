/**
 * What this program says in the Site-ID of its messages. RFC 9301 leaves the value to the operator, so
 * other routers ignore it. This is the only file that writes it or gives it a meaning.
 *
 *     byte  0   1   2   3   4   5   6   7
 *         | d | e | c | e | n | t | 0 | use |
 */
import type { Identity } from "./header.ts";

const MARK = [0x64, 0x65, 0x63, 0x65, 0x6e, 0x74, 0];

const USES = {
  /** In a Map-Register: the router uses fixed Map-Servers, or one member of a group. */
  plain: 0,
  /** In a Map-Register: the router registers with every Map-Server itself, so none need pass it on. */
  "registers-everywhere": 1,
  /** In a Map-Request: the ITR asks for the registered length, which map-version.ts describes. */
  "wants-registered-length": 2,
} as const;

export function decentIdentity(xtrId: Uint8Array, use: keyof typeof USES): Identity {
  return { xtrId, siteId: Uint8Array.of(...MARK, USES[use]) };
}

/** Whether the sender runs this program. All the locators that such a router registers are its own. */
export function hasDecentSiteId(identity: Identity | undefined): boolean {
  return identity !== undefined && MARK.every((byte, index) => identity.siteId[index] === byte);
}

export function registersEverywhere(identity: Identity | undefined): boolean {
  return identity?.siteId[MARK.length] === USES["registers-everywhere"] && hasDecentSiteId(identity);
}

export function wantsRegisteredLength(identity: Identity | undefined): boolean {
  return identity?.siteId[MARK.length] === USES["wants-registered-length"] && hasDecentSiteId(identity);
}
