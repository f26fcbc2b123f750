import type { DropReason, Refusal } from "../host/drop-reasons.ts";
import type { Stamp } from "../store/mapping.ts";
import { Algorithm, isKnownMac, type Key, type Signing, verify } from "../wire/auth.ts";
import type { Eid } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import type { MapRegister } from "../wire/map-register.ts";
import type { Site, Sites } from "./sites.ts";

export interface Authorised {
  readonly signing: Signing;
  /** The site of each record. */
  readonly sites: readonly Site[];
}

function authenticate(register: MapRegister, site: Site): Signing | Refusal {
  const { algorithm, keyId, macLength } = register;
  const refuse = (reason: DropReason, cause: () => string): Refusal => ({
    reason,
    detail: () => `a Map-Register for site "${site.name}" ${cause()}`,
  });
  if (algorithm === Algorithm.none) return refuse("algorithm-refused", () => "is not authenticated");
  if (algorithm === Algorithm.sha1 && !site.legacy) {
    return refuse("algorithm-refused", () => "uses SHA-1, which needs legacy: true on the site");
  }
  if (!isKnownMac(algorithm, macLength)) {
    return refuse("algorithm-refused", () => `has algorithm ${algorithm} with a ${macLength}-byte MAC`);
  }
  const key = site.keys.find(({ id }) => id === keyId);
  if (!key) return refuse("unknown-key-id", () => `uses key-id ${keyId}, which the site does not have`);
  return (
    verify(register, key) ?? refuse("bad-mac", () => `has a wrong MAC; compare key-id ${keyId} at both ends`)
  );
}

/** Every record must lie in a site whose key signed the message (RFC 9301 §8.2). */
export function authorise(register: MapRegister, table: Sites): Authorised | Refusal {
  const sites: Site[] = [];
  let signing: Signing | undefined;
  for (const { eid } of register.records) {
    const site = table.ownerOf(eid);
    if (!site) {
      return {
        reason: "no-site",
        detail: () => `a Map-Register has ${formatEid(eid)}, which is under no site`,
      };
    }
    if (!sites.includes(site)) {
      const result = authenticate(register, site);
      if ("reason" in result) return result;
      signing = result;
    }
    sites.push(site);
  }
  return signing
    ? { signing, sites }
    : { reason: "malformed", detail: () => "a Map-Register with no record" };
}

/**
 * Checks a registration that has come by SCSP against this node's own sites. The Map-Server that first
 * accepted it has checked its MAC.
 */
export function authoriseFromScsp(
  eid: Eid,
  { keyId, replayProtected }: Stamp,
  table: Sites,
): { site: Site; key: Key } | Refusal {
  const refuse = (reason: DropReason, cause: string): Refusal => ({
    reason,
    detail: () => `an SCSP neighbour has ${formatEid(eid)}, ${cause}; compare the sites`,
  });
  const site = table.ownerOf(eid);
  if (!site || site.membership) return refuse("no-site", "which is under no site here");
  if (!replayProtected && !site.legacy)
    return refuse("algorithm-refused", "taken as legacy, which its site here is not");
  const key = site.keys.find(({ id }) => id === keyId);
  return key
    ? { site, key }
    : refuse("unknown-key-id", `signed with key-id ${keyId}, which its site here lacks`);
}
