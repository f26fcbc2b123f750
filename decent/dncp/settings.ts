/** The settings on which members must agree, as text that can be published and compared. */

import { hmac } from "@noble/hashes/hmac.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, hexToBytes, utf8ToBytes } from "@noble/hashes/utils.js";
import type { Site } from "../../mapserver/sites.ts";
import { formatEid } from "../../wire/eid-text.ts";
import type { Mode } from "../modes.ts";
import { formatGroupName } from "../push/group.ts";

/** Published only as fingerprints. */
export const FINGERPRINTED = ["sites", "keys"];
const MAX_VALUE = 512;

function fingerprint(salt: string, text: string): string {
  return bytesToHex(hmac(sha256, hexToBytes(salt), utf8ToBytes(text))).slice(0, 16);
}

/** A hash of the sites that does not depend on their names or their order. */
function summarise(sites: readonly Site[], detail: (site: Site) => string): string {
  const lines = sites.map((site) => `${site.prefixes.map(formatEid).sort()} ${detail(site)}`);
  return bytesToHex(sha256(utf8ToBytes(lines.sort().join("\n"))));
}

export interface SystemSettings {
  readonly directory: Mode;
  readonly sites: readonly Site[];
}

export class Settings {
  private readonly plain = new Map<string, string>();
  private readonly secret: ReadonlyMap<string, string>;

  constructor({ directory, sites }: SystemSettings) {
    const { plain } = this;
    plain.set("mode", directory.mode === "client" ? "push" : directory.mode);
    if ("group" in directory) plain.set("group", formatGroupName(directory.group));
    if (directory.mode === "pull") {
      const lengths = directory.lookupLengths
        .map(({ range, length }) => `${formatEid(range)}=${length}`)
        .sort()
        .join(" ");
      plain
        .set("domain", directory.domain)
        .set("hash", directory.hash)
        .set("hash-mask", String(directory.hashMask ?? "none"));
      plain.set(
        "lookup-lengths",
        lengths.length > MAX_VALUE ? `fingerprint ${fingerprint("", lengths)}` : lengths || "none",
      );
    }
    this.secret = new Map([
      ["sites", summarise(sites, ({ legacy }) => String(legacy))],
      [
        "keys",
        summarise(sites, ({ keys }) => String(keys.map((key) => `${key.id}:${key.fingerprint}`).sort())),
      ],
    ]);
  }

  /**
   * The settings that this node would publish with `salt`. A node that is not a Map-Server may know only its
   * own sites, so it leaves out the sites and the keys.
   */
  under(salt: string, isMapServer: boolean): Map<string, string> {
    const hidden = isMapServer ? [...this.secret] : [];
    return new Map([
      ...this.plain,
      ...hidden.map(([name, digest]): [string, string] => [name, fingerprint(salt, digest)]),
    ]);
  }
}
