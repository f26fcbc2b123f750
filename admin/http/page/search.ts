/** What the text in the search box matches. */

import type { MappingSystem } from "../../../node/mapping-system.ts";
import type { Mapping, Origin } from "../../../store/mapping.ts";
import { ipOf, rleEntriesOf } from "../../../wire/address.ts";
import { sameBytes } from "../../../wire/bytes.ts";
import { formatAddress } from "../../../wire/describe.ts";
import { asGroup, covers, type Eid, overlaps } from "../../../wire/eid.ts";
import { formatEid, parseEid } from "../../../wire/eid-text.ts";
import { type Ip, TextError, tryParseIp } from "../../../wire/ip.ts";
import type { Locator } from "../../../wire/record.ts";
import type { RegistrationView } from "../../../xtr/etr/registrar.ts";

function tryParseEid(text: string): Eid | undefined {
  try {
    return parseEid(text);
  } catch (error) {
    if (!(error instanceof TextError)) throw error;
    return error.meant === undefined ? undefined : tryParseEid(error.meant);
  }
}

function hasAddress({ address }: Locator, ip: Ip): boolean {
  return [address, ...rleEntriesOf(address).map((entry) => entry.address)].some((each) => {
    const own = ipOf(each);
    return own !== undefined && sameBytes(own, ip);
  });
}

/** An EID or an address is compared by its bits. Anything else is looked for in the text of each row. */
export class Search {
  private readonly eid: Eid | undefined;
  private readonly ip: Ip | undefined;
  private readonly words: string;

  constructor(private readonly text: string) {
    const eid = tryParseEid(text);
    this.eid = eid && asGroup(eid);
    this.ip = tryParseIp(text);
    this.words = text.toLowerCase();
  }

  /**
   * The mappings that cover the searched EID, best match first. They come from a lookup in the trie, so this
   * is fast however large the table is.
   */
  covering({ store, routes }: MappingSystem, origin: Origin): Mapping[] {
    if (!this.eid) return [];
    return (origin === "cached" ? [...routes.list(this.eid)] : store.allCovering(origin, this.eid)).reverse();
  }

  /** Whether a mapping matches. It is false for those that `covering` returns, which are listed already. */
  findsMapping({ sites, config }: MappingSystem, { eid, record: { locators } }: Mapping): boolean {
    const { ip } = this;
    if (this.text === "") return true;
    if (this.eid && covers(eid, this.eid)) return false;
    if (this.eid)
      return this.overlapsSearch(eid) || (ip !== undefined && locators.some((each) => hasAddress(each, ip)));
    const addresses = locators.map(({ address }) => formatAddress(address));
    return this.occursIn([formatEid(eid), sites.ownerOf(eid)?.name, config.name, ...addresses]);
  }

  findsRegistration({ config }: MappingSystem, { eid, site, server, state }: RegistrationView): boolean {
    if (!this.eid) return this.occursIn([eid, site, server, state, config.name]);
    const [own, serverIp] = [tryParseEid(eid), this.ip && server && tryParseIp(server)];
    return Boolean(
      (own && this.overlapsSearch(own)) || (this.ip && serverIp && sameBytes(serverIp, this.ip)),
    );
  }

  /** Whether `eid` overlaps the searched EID. A search without an instance-ID matches in every instance. */
  private overlapsSearch(eid: Eid): boolean {
    if (!this.eid) return false;
    const anyInstance = eid.iid !== this.eid.iid && !this.text.startsWith("[");
    return overlaps(eid, anyInstance ? { ...this.eid, iid: eid.iid } : this.eid);
  }

  private occursIn(texts: readonly (string | undefined)[]): boolean {
    return texts.some((text) => text?.toLowerCase().includes(this.words));
  }
}
