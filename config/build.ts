/** Checks the file as a whole and fills in the defaults. */

import { basename, extname } from "node:path";
import { possibleAddresses } from "../peer/rloc-setting.ts";
import type { Builder } from "./builder.ts";
import type { Config } from "./config.ts";
import { buildDncp } from "./dncp.ts";
import { checkDiscovery, checkKernelTables } from "./kernel-tables.ts";
import { buildLimits } from "./limits.ts";
import { buildLispSec } from "./lisp-sec.ts";
import { buildNerd } from "./nerd.ts";
import { buildRlocs } from "./rlocs.ts";
import type { RawFile } from "./schema.ts";
import { buildCore, buildLayers } from "./systems.ts";
import { buildProbing, buildTunnels } from "./tunnel.ts";

/** RFC 9301 §8.2: a minute between Map-Registers, and three before a registration times out. */
const DEFAULT_INTERVAL = 60_000;
const INTERVALS_PER_TIMEOUT = 3;

/** By default beside the file and named after it, so that it needs no root and two nodes never share one. */
export function stateDirOf(builder: Builder, raw: RawFile): string {
  const { file } = builder.source;
  return builder.path(raw["state-dir"] ?? `${basename(file, extname(file))}.state`);
}

export function buildConfig(builder: Builder, raw: RawFile): Config {
  const rlocs = buildRlocs(builder, raw.rloc);
  const addresses = possibleAddresses(rlocs);
  const system = buildCore(builder, raw, addresses);
  const layers = buildLayers(builder, raw, system, addresses);
  const timeout = raw["registration-timeout"];
  const registerInterval =
    raw["register-interval"] ??
    Math.min(DEFAULT_INTERVAL, (timeout ?? Number.POSITIVE_INFINITY) / INTERVALS_PER_TIMEOUT);
  if (timeout !== undefined && timeout <= registerInterval) {
    const message = "registrations would expire between refreshes; make this longer than register-interval";
    builder.source.error(["registration-timeout"], message);
  }
  const tunnels = buildTunnels(builder, raw, addresses);
  for (const rloc of rlocs.filter((each) => tunnels.some(({ device }) => device === each.interface)))
    builder.source.error(rloc.path, "this is the node's own tunnel; name the uplink that carries it");
  checkKernelTables(builder, raw, tunnels);
  checkDiscovery(builder, [system, ...layers], tunnels);
  return {
    rlocs,
    stateDir: stateDirOf(builder, raw),
    importTable: raw["import-table"],
    mtu: raw.mtu,
    http: raw.http,
    registerInterval,
    // Other routers may register only once a minute, as the RFC says, even if this one does so more often.
    registrationTimeout: timeout ?? Math.max(registerInterval, DEFAULT_INTERVAL) * INTERVALS_PER_TIMEOUT,
    limits: buildLimits(builder, raw.limits, [system, ...layers]),
    lispSec: buildLispSec(builder, raw["lisp-sec"], [system, ...layers]),
    system,
    layers,
    dncp: buildDncp(builder, raw, system, addresses),
    nerd: buildNerd(builder, raw.nerd),
    tunnels,
    probing: buildProbing(builder, raw),
  };
}
