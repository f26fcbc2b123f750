import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { loadConfig } from "../../config/load.ts";
import { ConfigError, Source } from "../../config/source.ts";
import type { PeerName } from "../../decent/dns/peer-names.ts";
import { formatPeerName } from "../../decent/dns/peer-names.ts";
import { errorCode, fileCause } from "../../host/errors.ts";
import { SCHEMA_URL } from "../../host/system/version.ts";
import { type Eid, eidKey, Family, isIpEid, withLength } from "../../wire/eid.ts";
import { formatEid, parseEid } from "../../wire/eid-text.ts";
import { formatIp, type Ip, parseIp, TextError } from "../../wire/ip.ts";
import { type ConfigOption, print } from "../output.ts";

interface InitOptions extends ConfigOption {
  readonly mode: "push" | "pull";
  readonly rloc?: readonly (Ip | string)[];
  readonly eid?: readonly Eid[];
  readonly seed?: readonly PeerName[];
  readonly domain?: string;
}

function freshKey(): string {
  return randomBytes(24).toString("hex");
}

function yamlList(items: readonly string[]): string {
  return `[${items.map((item) => JSON.stringify(item)).join(", ")}]`;
}

/** A site prefix that covers `eid` and is wide enough for other routers' EIDs too. */
function siteAround(eid: Eid): Eid {
  return isIpEid(eid) ? withLength(eid, Math.min(eid.length, eid.family === Family.ipv4 ? 8 : 32)) : eid;
}

function pushBlock(seeds: readonly PeerName[]): string {
  return `decent:
  mode: push
  group: 233.252.1.1
  # Authenticates membership. The same on every member.
  key: "${freshKey()}"
  # Any one member will do. The first node has none.
  seeds: ${yamlList(seeds.map(formatPeerName))}`;
}

function pullBlock(domain: string, eids: readonly Eid[]): string {
  const shortestLast = eids.filter(isIpEid).sort((a, b) => b.length - a.length);
  const lengths = new Map(shortestLast.map((eid) => [formatEid(siteAround(eid)), eid.length]));
  return `# The same on every member. "lisp-decent zone" prints the DNS records for it.
decent:
  mode: pull
  domain: ${domain}
  modulus: 4
  # Prefixes of this length or longer register with one set each.
  lookup-lengths: {${[...lengths].map(([range, length]) => `"${range}": ${length}`).join(", ")}}`;
}

function render(options: InitOptions): string {
  const { rloc = [parseIp("127.0.0.1")], eid: eids = [parseEid("10.1.0.0/24")], seed = [] } = options;
  const prefixes = [...new Map(eids.map(siteAround).map((prefix) => [eidKey(prefix), prefix])).values()];
  return `# yaml-language-server: $schema=${SCHEMA_URL}

# This router's own addresses, or the interfaces that have them.
rloc: ${yamlList(rloc.map((each) => (typeof each === "string" ? each : formatIp(each))))}

# What this router registers.
eids: ${yamlList(eids.map(formatEid))}

# Who may register what. The same on every member.
sites:
  - name: main
    key: "${freshKey()}"
    prefixes: ${yamlList(prefixes.map(formatEid))}

# Signs the answers to lookups (RFC 9303). The same on every member.
lisp-sec:
  key: "${freshKey()}"

# Metrics and a status page.
# http: "127.0.0.1:8342"

${options.mode === "push" ? pushBlock(seed) : pullBlock(options.domain ?? "map-server.example.com", eids)}
`;
}

export async function init(options: InitOptions): Promise<void> {
  const { config: file, mode } = options;
  const unusedFlag = mode === "push" ? options.domain && "--domain" : options.seed && "--seed";
  if (unusedFlag)
    throw new TextError(`${unusedFlag} has no effect in ${mode} mode; remove it, or change --mode`);
  const text = render(options);
  try {
    loadConfig(new Source(file, text), {});
    writeFileSync(file, text, { flag: "wx", mode: 0o600 });
  } catch (error) {
    if (error instanceof ConfigError)
      throw new TextError(error.problems.map(({ message }) => message).join("; "));
    const cause = errorCode(error) === "EEXIST" ? "it exists; name another with -c" : fileCause(error);
    throw new Error(`cannot write ${file}: ${cause}`);
  }
  const perNode = mode === "push" ? "rloc, eids and seeds" : "rloc and eids";
  await print(
    `Wrote ${file}, with fresh keys.`,
    ...(mode === "pull" ? [`Publish the records of: lisp-decent zone -c ${file}`] : []),
    `Start the node with: lisp-decent run -c ${file}`,
    `Other members need the same keys: copy the file, and change ${perNode}.`,
  );
}
