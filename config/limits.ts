import { MAX_REGISTRANTS } from "../mapserver/limits.ts";
import type { Builder } from "./builder.ts";
import type { Limits, SystemConfig } from "./config.ts";
import type { RawFile } from "./schema.ts";

const DEFAULT_RATE = 10_000;
/** The default `reply-bytes` is this times `per-source-rate`, or times DEFAULT_RATE if that is higher. */
const REPLY_BYTES_PER_MESSAGE = 10;
/** With several sites, each may by default use only this share of the table, so that one cannot fill it. */
const SITE_SHARE = 3 / 4;

export function buildLimits(
  builder: Builder,
  raw: RawFile["limits"] = {},
  systems: readonly SystemConfig[],
): Limits {
  const { "per-source-rate": perSourceRate = DEFAULT_RATE, registrations = 2_000_000 } = raw;
  const several = systems.some(({ sites }) => sites.filter(({ membership }) => !membership).length > 1);
  const modeIsKnown = !builder.source.hasErrorAt(["decent"]) && !builder.source.hasErrorAt(["layers"]);
  if (modeIsKnown && !systems.some(({ directory }) => directory.mode === "push"))
    builder.forbid(
      raw,
      ["members"],
      ["limits"],
      "this has no effect on a node that is in no push group; remove it",
    );
  return {
    perSourceRate,
    replyBytes: raw["reply-bytes"] ?? Math.max(perSourceRate, DEFAULT_RATE) * REPLY_BYTES_PER_MESSAGE,
    registrations,
    siteRegistrations: raw["site-registrations"] ?? Math.ceil(registrations * (several ? SITE_SHARE : 1)),
    members: raw.members ?? MAX_REGISTRANTS,
    cacheEntries: raw["cache-entries"] ?? 100_000,
    subscriptions: raw.subscriptions ?? 100_000,
    // The kernel's neighbour table holds 1,024 entries unless it is told otherwise.
    hosts: raw.hosts ?? 1000,
  };
}
