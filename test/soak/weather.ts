/** Loss and partitions, as nftables rules on the LAN's bridge. */
import { execFileSync } from "node:child_process";
import { CLIENT } from "../../bench/lab.ts";

export interface Conditions {
  /** Percent. */
  readonly loss: number;
  /** Each list of addresses is cut off from all others. */
  readonly islands: readonly (readonly string[])[];
}

export const CALM: Conditions = { loss: 0, islands: [] };

function rulesOf({ loss, islands }: Conditions): string[] {
  return [
    `ip saddr ${CLIENT} accept`,
    `ip daddr ${CLIENT} accept`,
    ...islands
      .filter((island) => island.length > 0)
      .map((island) => `{ ${island.join(", ")} }`)
      .flatMap((set) => [
        `ip saddr ${set} ip daddr != ${set} drop`,
        `ip saddr != ${set} ip daddr ${set} drop`,
      ]),
    ...(loss > 0 ? [`ether type ip numgen random mod 100 < ${loss} drop`] : []),
  ];
}

/** Replaces the former conditions in one step. */
export function impose(conditions: Conditions): void {
  // Every frame passes one of the two: to a node, or to the soak's own addresses.
  const chains = ["postrouting", "input"].flatMap((hook) => [
    `add chain bridge soak ${hook} { type filter hook ${hook} priority 0; }`,
    ...rulesOf(conditions).map((rule) => `add rule bridge soak ${hook} ${rule}`),
  ]);
  const input = ["add table bridge soak", "flush table bridge soak", ...chains, ""].join("\n");
  execFileSync("nft", [input]);
}
