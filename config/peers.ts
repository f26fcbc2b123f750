import type { DnsSettings } from "../decent/modes.ts";
import { formatIp, type Ip, ipKey, isLoopback } from "../wire/ip.ts";
import { type Builder, itemsOf } from "./builder.ts";
import type { RawDecent } from "./schema.ts";
import type { Path } from "./source.ts";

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
    if (!isLoopback(ip) && rlocs.length > 0 && rlocs.every(isLoopback)) {
      builder.source.error(
        at,
        `${formatIp(ip)} cannot be reached from a loopback rloc; give this router's real address as rloc`,
      );
    }
    return isNew(ipKey(ip), at, formatIp(ip)) ? [ip] : [];
  });
}

export function buildDns(raw: RawDecent): DnsSettings {
  return {
    servers: (raw["dns-servers"] ?? []).filter((server) => server !== undefined),
    refresh: raw["dns-refresh"] ?? DEFAULT_DNS_REFRESH,
    requireDnssec: raw["require-dnssec"] ?? false,
  };
}
