/** The node's mapping systems: the core at the top of the file, and its layers. */

import type { FixedMode } from "../decent/modes.ts";
import { isPlainXtr } from "../decent/modes.ts";
import { formatGroupName } from "../decent/push/group.ts";
import { Sites, shareKey } from "../mapserver/sites.ts";
import { Algorithm } from "../wire/auth.ts";
import { covers, isGroupEid } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import type { Ip } from "../wire/ip.ts";
import { type Builder, itemsOf } from "./builder.ts";
import type { PubSubConfig, SystemConfig } from "./config.ts";
import { buildGroup } from "./group.ts";
import { buildKeys } from "./keys.ts";
import { buildDns, buildPeers } from "./peers.ts";
import { buildPull, warnAboutRanges, warnAboutSharding } from "./pull.ts";
import { PULL_KEYS, PUSH_KEYS, type RawFile } from "./schema.ts";
import { buildScsp } from "./scsp.ts";
import { buildEids, buildSites } from "./sites.ts";
import type { Path } from "./source.ts";

type RawSystem = Pick<RawFile, "sites" | "eids" | "pubsub" | "scsp">;
type Mode = SystemConfig["directory"];

const CORE = "core";
/** A placeholder for a mode that has an error, so that the rest of the file can still be checked. */
const PLACEHOLDER_MODE: FixedMode = {
  mode: "fixed",
  mapServers: [],
  mapResolvers: [],
  dns: buildDns({}, {}),
};

function buildPubSub(builder: Builder, raw: RawFile["pubsub"], path: Path): PubSubConfig | undefined {
  if (!raw) return undefined;
  const keys = buildKeys(builder, raw, path, { legacy: false, defaultAlgorithm: Algorithm.sha256 });
  return { ...keys, subscribe: (raw.subscribe ?? []).filter((eid) => eid !== undefined) };
}

/** `path` leads to the system's sites and eids, and `groupPath` to its group. */
function buildSystem(
  builder: Builder,
  raw: RawSystem,
  name: string,
  directory: Mode,
  path: Path,
  groupPath: Path,
  rlocs: readonly Ip[],
): SystemConfig {
  const foreignServers = directory.mode === "fixed" && directory.mapServers.length > 0;
  const sites = buildSites(builder, raw.sites, [...path, "sites"], foreignServers);
  if (directory.mode === "push") {
    const [group] = directory.site.prefixes;
    const conflicting = group && sites.find((site) => site.prefixes.some((prefix) => covers(group, prefix)));
    if (conflicting) {
      builder.source.error(
        groupPath,
        `site "${conflicting.name}" lists ${formatEid(group)}, which the group's key governs; remove it there`,
      );
    }
    sites.push(directory.site);
  }
  const eids = buildEids(builder, raw, path, sites);
  if (directory.mode === "pull") warnAboutSharding(builder, directory, sites, eids);
  const pubsub = buildPubSub(builder, raw.pubsub, [...path, "pubsub"]);
  if (directory.mode === "pull")
    warnAboutRanges(builder, directory, itemsOf(raw.pubsub?.subscribe, ["pubsub", "subscribe"]));
  const scsp = buildScsp(builder, raw.scsp, [...path, "scsp"], directory, rlocs);
  return { name, sites, eids: eids.map(([options]) => options), directory, pubsub, scsp };
}

function buildCoreMode(builder: Builder, raw: RawFile, rlocs: readonly Ip[]): Mode | undefined {
  const mapServers = buildPeers(builder, raw["map-servers"], ["map-servers"], rlocs);
  const mapResolvers = buildPeers(builder, raw["map-resolvers"], ["map-resolvers"], rlocs);
  if (!raw.decent) {
    if (mapResolvers.length > 0 && (raw.eids?.length || raw.layers?.length)) {
      builder.required(
        raw["map-servers"]?.length || undefined,
        ["map-servers"],
        "say where this node registers",
      );
    }
    const fixed = { mode: "fixed", mapServers, mapResolvers, dns: buildDns({}, raw) } as const;
    if (raw.limits && !raw.layers?.length && isPlainXtr(fixed, rlocs)) {
      builder.forbid(
        raw.limits,
        ["registrations", "site-registrations", "subscriptions"],
        ["limits"],
        "this has no effect on a plain xTR; remove it",
      );
    }
    return fixed;
  }
  const path = ["decent"];
  builder.forbid(
    raw,
    ["map-servers", "map-resolvers"],
    [],
    "this has no effect with a decent block, which finds its own; remove one of the two",
  );
  const mode = builder.required(raw.decent.mode, [...path, "mode"], "write push or pull");
  if (!mode) return undefined;
  const [other, otherKeys] = mode === "push" ? ["pull", PULL_KEYS] : ["push", PUSH_KEYS];
  builder.forbid(
    raw.decent,
    Object.keys(otherKeys),
    path,
    `this has no effect in ${mode} mode; remove it, or use ${other} mode`,
  );
  return mode === "push"
    ? buildGroup(builder, raw.decent, path, rlocs, raw)
    : buildPull(builder, raw.decent, path, raw);
}

export function buildCore(builder: Builder, raw: RawFile, rlocs: readonly Ip[]): SystemConfig {
  return buildSystem(
    builder,
    raw,
    CORE,
    buildCoreMode(builder, raw, rlocs) ?? PLACEHOLDER_MODE,
    [],
    ["decent", "group"],
    rlocs,
  );
}

/** A layer's members register its group in the core, under one of the core's sites (RFC 9962 §4.4). */
function checkLinkToCore(builder: Builder, mode: Mode, core: SystemConfig, path: Path): void {
  if (mode.mode !== "push" || builder.source.hasErrorAt(["sites"])) return;
  const [group] = mode.site.prefixes;
  const owner = group && new Sites(core.sites).ownerOf(group);
  if (group && !owner) {
    const prefix = formatEid(group).replace(/\(\S+,/, "(*,");
    builder.source.error(
      [...path, "group"],
      `the core has no site for this group; add "${prefix}" to the prefixes of one of the top-level sites`,
    );
  }
  // A group that is given by DNS name could resolve to an address under any site that has group prefixes.
  const candidates = core.sites.filter(
    (site) => !site.membership && (group ? site === owner : site.prefixes.some(isGroupEid)),
  );
  const siteWithSameKey = candidates.find((site) => shareKey(site, mode.site));
  if (siteWithSameKey && builder.env) {
    builder.source.error(
      [...path, "key"],
      `the core's site "${siteWithSameKey.name}" has this key too, which would let the core into the layer; choose another`,
    );
  }
}

export function buildLayers(
  builder: Builder,
  raw: RawFile,
  core: SystemConfig,
  rlocs: readonly Ip[],
): SystemConfig[] {
  const isNewName = builder.unique();
  const isNewGroup = builder.unique();
  const groupIds = new Set([core.scsp?.groupId]);
  isNewName(CORE, [], "");
  if ("group" in core.directory) isNewGroup(formatGroupName(core.directory.group), [], "");
  return itemsOf(raw.layers, ["layers"]).map(([layer, path]) => {
    const mode = buildGroup(builder, layer, path, rlocs, raw) ?? PLACEHOLDER_MODE;
    const group = layer.group && formatGroupName(layer.group);
    if (layer.name) isNewName(layer.name, [...path, "name"], `the name "${layer.name}"`);
    if (group && isNewGroup(group, [...path, "group"], `the group ${group}`))
      checkLinkToCore(builder, mode, core, path);
    const system = buildSystem(
      builder,
      layer,
      layer.name ?? group ?? "",
      mode,
      path,
      [...path, "group"],
      rlocs,
    );
    if (system.scsp && groupIds.size === groupIds.add(system.scsp.groupId).size)
      builder.source.error(
        [...path, "scsp", "group-id"],
        `another scsp block has group-id ${system.scsp.groupId}; give each its own`,
      );
    return system;
  });
}
