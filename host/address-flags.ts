import type { LinkAddress } from "./machine.ts";

/** Linux's IFA_F flags. For an IPv4 address the first means "secondary" instead. */
const Flag = { temporary: 0x01, dadFailed: 0x08, deprecated: 0x20, tentative: 0x40 } as const;

export function addressState(flags: number, ipv6: boolean): LinkAddress["state"] {
  if (flags & (Flag.tentative | Flag.dadFailed)) return "tentative";
  if (ipv6 && flags & Flag.temporary) return "temporary";
  return flags & Flag.deprecated ? "deprecated" : "stable";
}
