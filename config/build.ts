/** Checks the file as a whole and fills in the defaults. */
import { basename, extname } from "node:path";
import { covers } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import { formatIp, type Ip, ipKey } from "../wire/ip.ts";
import type { Rloc } from "../xtr/local-eid.ts";
import { type Builder, itemsOf } from "./builder.ts";
import type { Config, FixedMode, SystemConfig } from "./config.ts";
import { buildDecent, buildPeers, warnAboutSharding } from "./decent.ts";
import type { RawFile } from "./schema.ts";
import { buildEids, buildSites } from "./sites.ts";

/** RFC 9301 §8.2: a minute between Map-Registers, and three before a registration times out. */
const DEFAULT_INTERVAL = 60_000;
const INTERVALS_PER_TIMEOUT = 3;
const MAX_RLOCS = 16;

function buildRlocs(builder: Builder, raw: RawFile["rloc"]): Rloc[] {
  builder.required(
    raw?.length || undefined,
    ["rloc"],
    "give this router's own address, such as rloc: 192.0.2.1",
  );
  if ((raw?.length ?? 0) > MAX_RLOCS)
    builder.source.error(["rloc"], `there are too many; list at most ${MAX_RLOCS}`);
  const isNew = builder.unique();
  const rlocs = itemsOf(raw, ["rloc"]).flatMap(([{ address, priority = 1, weight = 100 }, at]) => {
    builder.required(address, [...at, "address"], "give one of this router's own addresses");
    return address && isNew(ipKey(address), at, formatIp(address)) ? [{ address, priority, weight }] : [];
  });
  return rlocs.sort((a, b) => a.priority - b.priority);
}

function buildFixed(builder: Builder, raw: RawFile, rlocs: readonly Ip[]): FixedMode {
  return {
    mode: "fixed",
    mapServers: buildPeers(builder, raw["map-servers"], ["map-servers"], rlocs),
    mapResolvers: buildPeers(builder, raw["map-resolvers"], ["map-resolvers"], rlocs),
  };
}

function buildSystem(builder: Builder, raw: RawFile, rlocs: readonly Ip[]): SystemConfig {
  const fixed = buildFixed(builder, raw, rlocs);
  const decent = raw.decent && buildDecent(builder, raw.decent, rlocs);
  if (raw.decent) {
    const message = "this has no effect with a decent block, which finds its own; remove one of the two";
    builder.forbid(raw, ["map-servers", "map-resolvers"], [], message);
  } else if (fixed.mapResolvers.length > 0 && raw.eids?.length) {
    builder.required(raw["map-servers"]?.length || undefined, ["map-servers"], "say where the eids register");
  }
  const sites = buildSites(builder, raw.sites, ["sites"], fixed.mapServers.length > 0);
  if (decent?.mode === "push") {
    const rival = sites.find((site) => site.prefixes.some((prefix) => covers(decent.group, prefix)));
    const message = `site "${rival?.name}" lists ${formatEid(decent.group)}, which the group's key governs; remove it there`;
    if (rival) builder.source.error(["decent", "group"], message);
    sites.push(decent.site);
  }
  const eids = buildEids(builder, raw, [], sites);
  if (decent?.mode === "pull") warnAboutSharding(builder, decent, sites, eids);
  return { sites, eids: eids.map(([options]) => options), directory: decent ?? fixed };
}

/** By default beside the file and named after it, so that it needs no root and two nodes never share one. */
export function stateDirOf(builder: Builder, raw: RawFile): string {
  const { file } = builder.source;
  return builder.path(raw["state-dir"] ?? `${basename(file, extname(file))}.state`);
}

export function buildConfig(builder: Builder, raw: RawFile): Config {
  const rlocs = buildRlocs(builder, raw.rloc);
  const timeout = raw["registration-timeout"];
  const registerInterval =
    raw["register-interval"] ??
    Math.min(DEFAULT_INTERVAL, (timeout ?? Number.POSITIVE_INFINITY) / INTERVALS_PER_TIMEOUT);
  if (timeout !== undefined && timeout <= registerInterval) {
    const message = "registrations would expire between refreshes; make this longer than register-interval";
    builder.source.error(["registration-timeout"], message);
  }
  return {
    rlocs,
    stateDir: stateDirOf(builder, raw),
    mtu: raw.mtu,
    registerInterval,
    // Other routers may keep to the RFC's minute, however often this one registers.
    registrationTimeout: timeout ?? Math.max(registerInterval, DEFAULT_INTERVAL) * INTERVALS_PER_TIMEOUT,
    limits: {
      perSourceRate: raw.limits?.["per-source-rate"] ?? 10_000,
      registrations: raw.limits?.registrations ?? 2_000_000,
      cacheEntries: raw.limits?.["cache-entries"] ?? 100_000,
    },
    system: buildSystem(
      builder,
      raw,
      rlocs.map(({ address }) => address),
    ),
  };
}
