import { createPrivateKey, X509Certificate } from "node:crypto";
import type { DncpConfig } from "../decent/dncp/options.ts";
import { errorMessage } from "../host/errors.ts";
import { Algorithm } from "../wire/auth.ts";
import type { Ip } from "../wire/ip.ts";
import type { Builder } from "./builder.ts";
import type { SystemConfig } from "./config.ts";
import { buildKeys } from "./keys.ts";
import { buildPeers } from "./peers.ts";
import type { RawFile } from "./schema.ts";
import { readTextFile } from "./text-file.ts";

const PATH = ["dncp"];
const MAX_PEM = 1 << 20;
const SECRETS = ["key", "key-file", "key-env", "key-id", "keys"];
const UNUSED = {
  psk: ["cert", "cert-key", "ca", "trusted", "first-use"],
  pki: [...SECRETS, "trusted", "first-use"],
  consensus: [...SECRETS, "ca"],
};

type RawDncp = NonNullable<RawFile["dncp"]>;

function readPem(builder: Builder, raw: RawDncp, key: "cert" | "cert-key" | "ca", remedy: string): string {
  const file = builder.required(raw[key], [...PATH, key], remedy);
  if (!file || !builder.env) return "";
  let text = "";
  try {
    text = readTextFile(builder.path(file), MAX_PEM);
    if (key === "cert-key") createPrivateKey(text);
    else new X509Certificate(text);
    return text;
  } catch (error) {
    const kind = key === "cert-key" ? "unencrypted private key" : "certificate";
    builder.source.error(
      [...PATH, key],
      text ? `this file holds no ${kind}; give one in PEM` : `cannot read this file: ${errorMessage(error)}`,
    );
    return "";
  }
}

function buildIdentity(builder: Builder, raw: RawDncp): { cert: string; key: string } {
  const cert = readPem(builder, raw, "cert", "give this node's certificate");
  const key = readPem(builder, raw, "cert-key", "give the private key of cert");
  if (cert && key && !new X509Certificate(cert).checkPrivateKey(createPrivateKey(key)))
    builder.source.error(
      [...PATH, "cert-key"],
      "this is not the key of cert; give the two that belong together",
    );
  return { cert, key };
}

function buildTrust(builder: Builder, raw: RawDncp): DncpConfig["trust"] {
  const method = raw.trust ?? (raw.ca ? "pki" : "psk");
  builder.forbid(
    raw,
    UNUSED[method],
    PATH,
    `this has no effect with trust: ${method}; remove it, or change trust`,
  );
  if (method === "psk")
    return {
      method,
      keys: buildKeys(builder, raw, PATH, { legacy: false, defaultAlgorithm: Algorithm.sha256 }).keys,
    };
  if (method === "pki")
    return {
      method,
      ...buildIdentity(builder, raw),
      ca: readPem(builder, raw, "ca", "give the authority's certificate"),
    };
  return {
    method,
    identity: raw.cert || raw["cert-key"] ? buildIdentity(builder, raw) : undefined,
    trusted: (raw.trusted ?? []).filter((each) => each !== undefined),
    firstUse: raw["first-use"] ?? false,
  };
}

export function buildDncp(
  builder: Builder,
  { dncp: raw }: RawFile,
  { directory }: SystemConfig,
  rlocs: readonly Ip[],
): DncpConfig | undefined {
  if (!raw) return undefined;
  const peers = buildPeers(builder, raw.peers, [...PATH, "peers"], rlocs);
  if (directory.mode === "fixed" && !raw.interface && !builder.source.hasErrorAt(["decent"]))
    builder.required(
      peers[0],
      [...PATH, "peers"],
      "list the nodes to agree with, or give an interface to find them on",
    );
  return {
    peers,
    device: raw.interface,
    readOnly: raw["read-only"] ?? false,
    trust: buildTrust(builder, raw),
  };
}
