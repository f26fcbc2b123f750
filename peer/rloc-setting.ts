/** One item of the `rloc` key. node/find-rlocs.ts works out the addresses that it stands for. */
import type { Ip } from "../wire/ip.ts";
import { formatIp } from "../wire/ip.ts";

/** It has either an address or an interface. */
export interface RlocSetting {
  readonly address: Ip | undefined;
  readonly interface: string | undefined;
  /** Which of the interface's addresses are used. Undefined for one of each family. */
  readonly family: "ipv4" | "ipv6" | undefined;
  readonly priority: number;
  readonly weight: number;
  /** Where the file gives it. */
  readonly path: readonly PropertyKey[];
}

export function formatRloc({ address, interface: name }: RlocSetting): string {
  return address ? formatIp(address) : (name ?? "");
}

/**
 * The RLOCs, for the checks that need only their families. An interface's addresses are not known yet, so the
 * unspecified address of each family stands for them.
 */
export function possibleAddresses(rlocs: readonly RlocSetting[]): Ip[] {
  return rlocs.flatMap(({ address, family }) => {
    if (address) return [address];
    return [
      ...(family === "ipv6" ? [] : [new Uint8Array(4)]),
      ...(family === "ipv4" ? [] : [new Uint8Array(16)]),
    ];
  });
}
