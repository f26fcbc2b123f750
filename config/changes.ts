/** The settings that a reload cannot change. docs/guides/operation.md has the same list. */

import { isDeepStrictEqual } from "node:util";
import { isPlainXtr } from "../decent/modes.ts";
import { possibleAddresses } from "../peer/rloc-setting.ts";
import { formatEid } from "../wire/eid-text.ts";
import type { Ip } from "../wire/ip.ts";
import type { Config, SystemConfig, TunnelConfig } from "./config.ts";
import type { Path, Source } from "./source.ts";

const RESTART = "a running node cannot change this; restart it, or put this back and reload";

/**
 * A group of related settings, each as its path in the file and its value. Only the first difference in a
 * group is reported, since the others usually follow from it.
 */
type SettingGroup = readonly (readonly [Path, unknown])[];

function keyed(path: Path, values: Readonly<Record<string, unknown>>): SettingGroup {
  return Object.entries(values).map(([key, value]) => [[...path, key], value]);
}

function ofDirectory({ directory }: SystemConfig, rlocs: readonly Ip[], path: Path): SettingGroup {
  if (directory.mode === "fixed") {
    const plain = isPlainXtr(directory, rlocs);
    return [
      [path, "fixed"],
      [["map-servers"], plain],
    ];
  }
  const common = { member: directory.mode === "client", "dns-refresh": directory.dns.refresh };
  const own =
    directory.mode === "pull"
      ? {
          domain: directory.domain,
          hash: directory.hash,
          "hash-mask": directory.hashMask,
          "lookup-lengths": directory.lookupLengths
            .map(({ range, length }) => `${formatEid(range)} ${length}`)
            .sort(),
        }
      : { group: directory.group };
  const member =
    directory.mode === "push"
      ? {
          legacy: directory.site.legacy,
          interface: directory.underlay?.device,
          "multicast-ttl": directory.underlay?.ttl,
        }
      : {};
  return [[[...path, "mode"], directory.mode === "pull"], ...keyed(path, { ...common, ...own, ...member })];
}

function ofPubSubAndScsp({ pubsub, scsp }: SystemConfig, path: Path): SettingGroup[] {
  return [
    keyed(path, { pubsub: Boolean(pubsub) }),
    [...keyed(path, { scsp: Boolean(scsp) }), ...keyed([...path, "scsp"], { "group-id": scsp?.groupId })],
  ];
}

function ofTunnel(
  { device, instance, table, exportTable, pitr, petr, petrs, nativeInterface }: TunnelConfig,
  index: number,
): SettingGroup {
  return keyed(["tunnel", index], {
    device,
    instance,
    table,
    "export-table": exportTable,
    pitr,
    petr,
    "use-petr": petrs,
    "native-interface": nativeInterface,
  });
}

function ofDncp({ dncp }: Config): SettingGroup {
  const trust = dncp?.trust;
  const cert = trust?.method === "consensus" ? trust.identity : undefined;
  return [
    [["dncp"], Boolean(dncp)],
    ...keyed(["dncp"], { trust: trust?.method, cert, interface: dncp?.device, "read-only": dncp?.readOnly }),
  ];
}

function restartOnlySettings(config: Config): SettingGroup[] {
  const { system, layers, nerd, tunnels } = config;
  const rlocs = possibleAddresses(config.rlocs);
  const layerParts = layers.flatMap((layer, index) => [
    ofDirectory(layer, rlocs, ["layers", index]),
    ...ofPubSubAndScsp(layer, ["layers", index]),
  ]);
  return [
    [[["state-dir"], config.stateDir]],
    ofDirectory(system, rlocs, ["decent"]),
    ...ofPubSubAndScsp(system, []),
    [[["layers"], layers.map(({ name }) => name)], ...layerParts.flat()],
    ofDncp(config),
    [
      [["nerd"], Boolean(nerd)],
      ...keyed(["nerd"], {
        serve: nerd?.serve,
        databases: nerd?.databases.map(({ name, instance }) => [name, instance]),
      }),
    ],
    [[["tunnel"], tunnels.length], ...tunnels.flatMap(ofTunnel)],
    [[["rloc-probe"], config.probing]],
  ];
}

/** Reports each change that needs a restart as an error in `source`, the file that `next` was read from. */
export function refuseRestartOnlyChanges(running: Config, next: Config, source: Source): void {
  const before = restartOnlySettings(running);
  for (const [part, values] of restartOnlySettings(next).entries()) {
    const changed = values.find((value, index) => !isDeepStrictEqual(value, before[part]?.[index]));
    if (changed) source.error(changed[0], RESTART);
  }
}
