import { isPlainXtr } from "../decent/modes.ts";
import { Algorithm } from "../wire/auth.ts";
import { type Ip, includesIp } from "../wire/ip.ts";
import type { Builder } from "./builder.ts";
import type { ScspConfig, SystemConfig } from "./config.ts";
import { buildKeys } from "./keys.ts";
import { buildPeers } from "./peers.ts";
import type { RawFile } from "./schema.ts";
import type { Path } from "./source.ts";

export function buildScsp(
  builder: Builder,
  raw: RawFile["scsp"],
  path: Path,
  directory: SystemConfig["directory"],
  rlocs: readonly Ip[],
): ScspConfig | undefined {
  if (!raw) return undefined;
  const { algorithm = "hmac-sha-256", ...secrets } = raw;
  const { keys } = buildKeys(builder, secrets, path, { legacy: false, defaultAlgorithm: Algorithm.sha256 });
  const peers = buildPeers(builder, raw.peers, [...path, "peers"], rlocs);
  if (isPlainXtr(directory, rlocs))
    builder.source.error(path, "this has no effect on a node that is no Map-Server; remove it", "key");
  else if (directory.mode === "fixed" && !builder.source.hasErrorAt(["decent"]))
    builder.required(
      peers.find((peer) => typeof peer === "string" || !includesIp(rlocs, peer)),
      [...path, "peers"],
      "list the other Map-Servers to align with",
    );
  return { keys, algorithm, groupId: raw["group-id"] ?? 1, peers };
}
