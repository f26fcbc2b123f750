import { DATA_HEADER_SIZE } from "../wire/data-header.ts";
import { eidKey, isIpEid, overlaps } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import type { Ip } from "../wire/ip.ts";
import { udpOverhead } from "../wire/udp.ts";
import type { ProbeOptions } from "../xtr/data/path-prober.ts";
import { type Builder, itemsOf } from "./builder.ts";
import type { TunnelConfig } from "./config.ts";
import { buildPeers } from "./peers.ts";
import type { RawFile } from "./schema.ts";
import type { Path } from "./source.ts";

/** RFC 9300 §7.1. */
const UNDERLAY_MTU = 1500;

type RawTunnel = NonNullable<NonNullable<RawFile["tunnel"]>[number]>;

function buildTunnel(builder: Builder, raw: RawTunnel, path: Path, rlocs: readonly Ip[]): TunnelConfig {
  const { source } = builder;
  const listed = itemsOf(raw.routes, [...path, "routes"]);
  const instance = raw.instance ?? listed[0]?.[0].iid ?? 0;
  const isNew = builder.unique();
  for (const [route, at] of listed) {
    if (!isIpEid(route))
      source.error(at, `${formatEid(route)} cannot be routed; write an IPv4 or IPv6 prefix`);
    else if (route.iid !== instance && (route.iid !== 0 || raw.instance === undefined)) {
      source.error(
        at,
        `this device carries instance ${instance}; make tunnel a list, with a device for each instance`,
      );
    } else isNew(eidKey({ ...route, iid: 0 }), at, formatEid(route));
  }
  if (instance >= 0xffffff)
    source.error(path, "a data packet's instance-ID has 24 bits; use one below 16777215");
  if (raw.pitr)
    builder.required(raw.routes?.length || undefined, [...path, "routes"], "list the EID space to attract");
  if (raw.pitr)
    builder.forbid(
      raw,
      ["use-petr", "native-interface"],
      path,
      "a PITR forwards only to LISP sites; remove this",
    );
  return {
    instance,
    device: raw.device ?? `lisp${instance}`,
    mtu: raw.mtu ?? UNDERLAY_MTU - DATA_HEADER_SIZE - Math.max(0, ...rlocs.map(udpOverhead)),
    routes: listed.map(([route]) => ({ ...route, iid: 0 })),
    table: raw.table,
    exportTable: raw["export-table"],
    nativeInterface: raw["native-interface"],
    strict: raw.strict ?? false,
    pitr: raw.pitr ?? false,
    petr: raw.petr ?? false,
    petrs: buildPeers(builder, raw["use-petr"], [...path, "use-petr"], rlocs),
  };
}

export function buildTunnels(builder: Builder, raw: RawFile, rlocs: readonly Ip[]): TunnelConfig[] {
  const isNew = builder.unique();
  const tunnels: TunnelConfig[] = [];
  for (const [item, path] of itemsOf(raw.tunnel, ["tunnel"])) {
    const tunnel = buildTunnel(builder, item, path, rlocs);
    if (isNew(`instance ${tunnel.instance}`, path, `instance ${tunnel.instance}`)) {
      isNew(tunnel.device, [...path, "device"], `the device ${tunnel.device}`);
    }
    const clashes = ({ table, routes }: TunnelConfig): boolean =>
      table === tunnel.table && routes.some((one) => tunnel.routes.some((other) => overlaps(one, other)));
    const conflicting = tunnels.find(clashes);
    if (conflicting)
      builder.source.error(
        [...path, "routes"],
        `these overlap the routes of ${conflicting.device}; give each device a table of its own`,
      );
    if (tunnel.petr && !raw.sites?.length && !raw.layers?.length) {
      builder.required(undefined, ["sites"], "a PETR serves only sources in the sites, so list them");
    }
    if (tunnel.strict && !raw.sites?.length && !raw.layers?.length)
      builder.required(undefined, ["sites"], "strict applies to the sites' prefixes, so list them");
    tunnels.push(tunnel);
  }
  return tunnels;
}

/** The defaults give up on a locator that carries no traffic within 8 seconds. */
export function buildProbing(builder: Builder, raw: RawFile): ProbeOptions | undefined {
  if (!raw.tunnel?.length && !builder.source.hasErrorAt(["tunnel"])) {
    builder.forbid(raw, ["rloc-probe"], [], "this has no effect without a tunnel; remove it");
  }
  const { enabled = true, interval = 5000, timeout = 1000, tries = 3 } = raw["rloc-probe"] ?? {};
  if (!enabled)
    builder.forbid(
      raw["rloc-probe"] ?? {},
      ["interval", "timeout", "tries"],
      ["rloc-probe"],
      "probing is off; remove this",
    );
  return enabled ? { interval, timeout, tries } : undefined;
}

/** A tunnel with another instance or routing table is a network of its own, apart from the machine's. */
export function isShared({ instance, table }: TunnelConfig): boolean {
  return instance === 0 && table === undefined;
}
