/** Push groups: the `decent` block in push mode, and each of `layers`. */

import type { GroupMode } from "../decent/modes.ts";
import { formatGroupName, literalGroup } from "../decent/push/group.ts";
import { Algorithm } from "../wire/auth.ts";
import type { Ip } from "../wire/ip.ts";
import type { Builder } from "./builder.ts";
import { buildKeys } from "./keys.ts";
import { buildDns, buildPeers } from "./peers.ts";
import { DNS_KEYS, MEMBER_KEYS, type RawDecent, type RawFile } from "./schema.ts";
import type { Path } from "./source.ts";

/** Enough hops to cross a campus network, but not the whole Internet. */
const DEFAULT_MULTICAST_TTL = 32;

export function buildGroup(
  builder: Builder,
  raw: RawDecent,
  path: Path,
  rlocs: readonly Ip[],
  file: RawFile,
): GroupMode | undefined {
  const group = builder.required(
    raw.group,
    [...path, "group"],
    "give the group's multicast address or DNS name",
  );
  const seeds = buildPeers(builder, raw.seeds, [...path, "seeds"], rlocs);
  const dns = buildDns(raw, file);
  const address = typeof group?.name === "object" ? group.name : undefined;
  if (address && !raw.seeds?.some((seed) => typeof seed !== "object"))
    builder.forbid(
      raw,
      Object.keys(DNS_KEYS),
      path,
      "this has no effect unless group or a seed is a DNS name; remove it",
    );
  if (raw.member === false) {
    builder.forbid(raw, Object.keys(MEMBER_KEYS), path, "this has no effect with member: false; remove it");
    builder.required(
      raw.seeds?.length || undefined,
      [...path, "seeds"],
      "give a member of the group to start from",
    );
    return group && { mode: "client", group, seeds, dns };
  }
  const keys = buildKeys(builder, raw, path, {
    legacy: raw.legacy ?? false,
    defaultAlgorithm: Algorithm.sha256,
  });
  if (!raw.interface)
    builder.forbid(
      raw,
      ["multicast-ttl"],
      path,
      "this has no effect without interface; add that, or remove this",
    );
  else if (
    address &&
    !rlocs.some((rloc) => rloc.length === address.length) &&
    !builder.source.hasErrorAt(["rloc"])
  ) {
    builder.source.error(
      [...path, "interface"],
      "underlay multicast needs an rloc in the group's address family; add one",
    );
  }
  if (!group) return undefined;
  const prefixes = [literalGroup(group) ?? []].flat();
  const site = {
    name: `group ${formatGroupName(group)}`,
    prefixes,
    legacy: raw.legacy ?? false,
    membership: true,
    ...keys,
  };
  const underlay = raw.interface
    ? { device: raw.interface, ttl: raw["multicast-ttl"] ?? DEFAULT_MULTICAST_TTL }
    : undefined;
  return { mode: "push", group, seeds, dns, site, underlay };
}
