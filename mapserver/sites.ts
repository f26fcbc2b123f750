import { PrefixTable } from "../store/prefix-table.ts";
import type { Key, Signing } from "../wire/auth.ts";
import { type Eid, eidKey, isIpEid, sameEid } from "../wire/eid.ts";

/** Who may register what (RFC 9301 §8.2). */
export interface Site {
  readonly name: string;
  readonly prefixes: readonly Eid[];
  /** Every key that is accepted. */
  readonly keys: readonly Key[];
  /** How this node signs its own registrations under the site. */
  readonly signing: Signing;
  /** Admits RFC 6830 peers: SHA-1, and nonces in any order. */
  readonly legacy: boolean;
  /** Overrides the default limit for a site. */
  readonly maxRegistrations?: number | undefined;
  /** The site of a push group's own EID, whose registrations are always merged. */
  readonly membership?: boolean;
}

export function shareKey(a: Pick<Site, "keys">, b: Pick<Site, "keys">): boolean {
  return a.keys.some(({ fingerprint }) => b.keys.some((key) => key.fingerprint === fingerprint));
}

/** Which site has which prefixes, as text that can be compared. */
export function layoutOf(sites: readonly Site[]): string {
  return JSON.stringify(sites.map(({ name, prefixes }) => [name, prefixes.map(eidKey).sort()]).sort());
}

interface SitePrefix {
  readonly prefix: Eid;
  readonly site: Site;
}

export class Sites {
  private table = new PrefixTable<SitePrefix>();
  private readonly groups: Eid[] = [];

  constructor(public all: readonly Site[]) {
    this.replace(all);
  }

  replace(all: readonly Site[]): void {
    this.all = all;
    this.table = new PrefixTable();
    for (const site of all)
      for (const prefix of site.membership ? [...site.prefixes, ...this.groups] : site.prefixes)
        this.table.set(prefix, { prefix, site });
  }

  /**
   * Adds an EID to the push group's membership site, and returns that site. The group's address may come from
   * DNS, so it is not always known from the configuration.
   */
  claimGroup(group: Eid): Site | undefined {
    if (!this.groups.some((each) => sameEid(each, group))) this.groups.push(group);
    this.replace(this.all);
    return this.ownerOf(group);
  }

  /** The prefix by which `ownerOf` decides. */
  prefixOf(eid: Eid): Eid | undefined {
    return this.table.longest(eid)?.prefix;
  }

  /**
   * The site with the most specific prefix over `eid`. If one site lies inside another, only the inner one
   * may register there.
   */
  ownerOf(eid: Eid): Site | undefined {
    return this.table.longest(eid)?.site;
  }

  /** The widest configured prefix over `eid`. */
  spaceOf(eid: Eid): Eid | undefined {
    return this.table.shortest(eid)?.prefix;
  }

  hasInside(eid: Eid): boolean {
    return this.table.hasInside(eid);
  }

  /** For an EID under no site, the length of the widest prefix around it that touches none. */
  clearance(eid: Eid): number {
    return this.table.clearance(eid);
  }
}

/** The outermost IP prefixes that the systems' sites have in one instance, as the kernel would write them. */
export function sitePrefixes(
  systems: readonly { readonly sites: readonly Site[] }[],
  instance: number,
): Eid[] {
  const all = systems
    .flatMap(({ sites }) => sites.flatMap(({ prefixes }) => prefixes))
    .filter((prefix) => prefix.iid === instance && isIpEid(prefix))
    .sort((a, b) => a.length - b.length);
  const outermost = new PrefixTable<Eid>();
  for (const prefix of all) if (!outermost.longest(prefix)) outermost.set(prefix, { ...prefix, iid: 0 });
  return [...outermost.values()];
}
