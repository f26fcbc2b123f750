/** The interfaces that the configuration names, apart from those of `rloc`. */

import type { Config } from "../config/config.ts";
import type { Loaded } from "../config/load.ts";
import type { Path } from "../config/source.ts";
import type { Link } from "../host/machine.ts";

export interface NamedInterface {
  readonly name: string;
  readonly path: Path;
}

export function namedInterfaces({ system, layers, dncp, tunnels }: Config): NamedInterface[] {
  const at = (name: string | undefined, ...path: Path): NamedInterface[] => (name ? [{ name, path }] : []);
  return [
    ...[system, ...layers].flatMap(({ directory, eids }, index) => {
      const layer = index > 0 ? ["layers", index - 1] : undefined;
      return [
        ...at(
          directory.mode === "push" ? directory.underlay?.device : undefined,
          ...(layer ?? ["decent"]),
          "interface",
        ),
        ...eids.flatMap((eid, number) => at(eid.interface, ...(layer ?? []), "eids", number, "interface")),
      ];
    }),
    ...at(dncp?.device, "dncp", "interface"),
    ...tunnels.flatMap(({ nativeInterface }, index) =>
      at(nativeInterface, "tunnel", index, "native-interface"),
    ),
  ];
}

/** Such an interface may be mistyped, or may only come later, as that of PPPoE does. */
export function warnOfAbsentInterfaces({ config, source }: Loaded, links: readonly Link[]): void {
  for (const { name, path } of namedInterfaces(config))
    if (!links.some((link) => link.name === name))
      source.warn(path, `this machine has no interface ${name}; correct it, or the node will wait for it`);
}
