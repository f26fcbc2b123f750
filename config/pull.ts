import type { PullMode } from "../decent/modes.ts";
import { type LookupLength, PullHash } from "../decent/pull/hash.ts";
import type { Site } from "../mapserver/sites.ts";
import { type Eid, eidKey, isRange } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import { TextError } from "../wire/ip.ts";
import type { EidOptions } from "../xtr/etr/local-eid.ts";
import type { Builder } from "./builder.ts";
import { buildDns } from "./peers.ts";
import type { RawDecent, RawFile } from "./schema.ts";
import type { Path } from "./source.ts";
import { lookupLength } from "./values.ts";

function buildLookupLengths(builder: Builder, raw: RawDecent["lookup-lengths"], path: Path): LookupLength[] {
  const isNew = builder.unique();
  return Object.entries(raw ?? {}).flatMap(([range, length]) => {
    try {
      const rule = length === undefined ? undefined : lookupLength(range, length);
      return rule && isNew(eidKey(rule.range), [...path, range], formatEid(rule.range)) ? [rule] : [];
    } catch (error) {
      if (!(error instanceof TextError)) throw error;
      builder.source.error([...path, range], error.message, "key");
      return [];
    }
  });
}

/**
 * With `modulusIsOptional`, the file may omit the modulus, and the node learns it from other members through
 * DNCP.
 */
export function buildPull(builder: Builder, raw: RawDecent, path: Path, file: RawFile): PullMode | undefined {
  const modulusIsOptional = file.dncp !== undefined;
  const domain = builder.required(
    raw.domain,
    [...path, "domain"],
    "give the DNS name that the sets are under",
  );
  const { modulus } = raw;
  if (!modulusIsOptional)
    builder.required(modulus, [...path, "modulus"], "give the number of Map-Server sets");
  const lookupLengths = buildLookupLengths(builder, raw["lookup-lengths"], [...path, "lookup-lengths"]);
  if (!domain) return undefined;
  const dns = buildDns(raw, file);
  return {
    mode: "pull",
    domain,
    modulus,
    hash: raw.hash ?? "rfc9962",
    hashMask: raw["hash-mask"],
    lookupLengths,
    dns,
  };
}

function isOneBlock(hash: PullHash, prefix: Eid): boolean {
  return hash.blockOf(prefix).length <= prefix.length;
}

/** Warns if an EID would be registered with every set, or if all of the sites' EIDs would hash to one set. */
export function warnAboutSharding(
  { source }: Builder,
  pull: PullMode,
  sites: readonly Site[],
  eids: readonly [EidOptions, Path][],
): void {
  const { modulus = 1 } = pull;
  if (modulus === 1) return;
  const hash = new PullHash({ ...pull, modulus });
  const everywhere = eids.filter(
    ([{ eid }]) => !isOneBlock(hash, eid) && hash.setsOf(eid).length === pull.modulus,
  );
  const [first, ...others] = everywhere;
  if (first) {
    const [{ eid }, path] = first;
    const more = others.length > 0 ? ` (as do ${others.length} more EIDs)` : "";
    const remedy = isRange(eid)
      ? `give its range a lookup-length of ${eid.length} or less`
      : "a hash-mask can prevent it";
    source.warn(
      path,
      `${formatEid(eid)} registers with all ${pull.modulus} sets${more}, which defeats sharding; ${remedy}`,
    );
  }
  const prefixes = sites.flatMap((site) => site.prefixes);
  const indexes = new Set(
    prefixes.map((prefix) => (isOneBlock(hash, prefix) ? hash.blockOf(prefix).index : -1)),
  );
  const key = pull.hashMask ? "hash-mask" : pull.lookupLengths.length > 0 ? "lookup-lengths" : undefined;
  if (key && indexes.size === 1 && !indexes.has(-1)) {
    source.warn(
      ["decent", key],
      `every EID of the sites hashes to set ${[...indexes]}, which defeats sharding; raise it`,
    );
  }
}

export function warnAboutRanges(
  { source }: Builder,
  pull: PullMode,
  subscriptions: readonly [Eid, Path][],
): void {
  const hash = new PullHash({ ...pull, modulus: 1 });
  for (const [eid, path] of subscriptions) {
    if (!isOneBlock(hash, eid))
      source.warn(path, `a subscription covers only the first block of ${formatEid(eid)}; list each block`);
  }
}
