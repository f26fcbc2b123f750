import { type LookupLength, PullHash } from "../decent/pull/hash.ts";
import type { Site } from "../mapserver/sites.ts";
import { Algorithm } from "../wire/auth.ts";
import { type Eid, eidKey, isRange, splitGroup } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import { formatIp, type Ip, ipKey, TextError } from "../wire/ip.ts";
import type { EidOptions } from "../xtr/local-eid.ts";
import { type Builder, itemsOf } from "./builder.ts";
import type { PullMode, PushMode } from "./config.ts";
import { buildKeys } from "./keys.ts";
import { PULL_KEYS, PUSH_KEYS, type RawDecent } from "./schema.ts";
import type { Path } from "./source.ts";
import { lookupLength } from "./values.ts";

const DEFAULT_DNS_REFRESH = 60_000;

/** Other routers' addresses, each of which this node must have an RLOC to send to. */
export function buildPeers(
  builder: Builder,
  raw: readonly (Ip | undefined)[] | undefined,
  path: Path,
  rlocs: readonly Ip[],
): Ip[] {
  const isNew = builder.unique();
  return itemsOf(raw, path).flatMap(([ip, at]) => {
    if (!rlocs.some((rloc) => rloc.length === ip.length) && !builder.source.hasErrorAt(["rloc"])) {
      const family = ip.length === 4 ? "IPv4" : "IPv6";
      builder.source.error(
        at,
        `${formatIp(ip)} is ${family} and no rloc is; add an ${family} rloc, or remove this`,
      );
    }
    return isNew(ipKey(ip), at, formatIp(ip)) ? [ip] : [];
  });
}

function buildPush(builder: Builder, raw: RawDecent, path: Path, rlocs: readonly Ip[]): PushMode | undefined {
  const group = builder.required(raw.group, [...path, "group"], "give the group's multicast address");
  const keys = buildKeys(builder, raw, path, { legacy: false, defaultAlgorithm: Algorithm.sha256 });
  const seeds = buildPeers(builder, raw.seeds, [...path, "seeds"], rlocs);
  if (!group) return undefined;
  const name = `group ${formatIp(splitGroup(group).group.bytes)}`;
  return {
    mode: "push",
    group,
    seeds,
    site: { name, prefixes: [group], legacy: false, membership: true, ...keys },
  };
}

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

function buildPull(builder: Builder, raw: RawDecent, path: Path): PullMode | undefined {
  const domain = builder.required(
    raw.domain,
    [...path, "domain"],
    "give the DNS name that the sets are under",
  );
  const modulus = builder.required(raw.modulus, [...path, "modulus"], "give the number of Map-Server sets");
  const lookupLengths = buildLookupLengths(builder, raw["lookup-lengths"], [...path, "lookup-lengths"]);
  if (!domain || !modulus) return undefined;
  const dns = {
    servers: (raw["dns-servers"] ?? []).filter((server) => server !== undefined),
    refresh: raw["dns-refresh"] ?? DEFAULT_DNS_REFRESH,
    requireDnssec: raw["require-dnssec"] ?? false,
  };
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

export function buildDecent(
  builder: Builder,
  raw: RawDecent,
  rlocs: readonly Ip[],
): PushMode | PullMode | undefined {
  const path = ["decent"];
  const mode = builder.required(raw.mode, [...path, "mode"], "write push or pull");
  if (!mode) return undefined;
  const [other, otherKeys] = mode === "push" ? ["pull", PULL_KEYS] : ["push", PUSH_KEYS];
  builder.forbid(
    raw,
    Object.keys(otherKeys),
    path,
    `this has no effect in ${mode} mode; remove it, or use ${other} mode`,
  );
  return mode === "push" ? buildPush(builder, raw, path, rlocs) : buildPull(builder, raw, path);
}

function isOneBlock(hash: PullHash, prefix: Eid): boolean {
  return hash.blockOf(prefix).length <= prefix.length;
}

/** Warns where every set would hold everything, or one set would. */
export function warnAboutSharding(
  { source }: Builder,
  pull: PullMode,
  sites: readonly Site[],
  eids: readonly [EidOptions, Path][],
): void {
  if (pull.modulus === 1) return;
  const hash = new PullHash(pull);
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
