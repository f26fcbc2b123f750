/** Records as plain data, for `--json` and the control socket. */
import { bytesToHex } from "@noble/hashes/utils.js";
import { type Address, lcafType } from "./address.ts";
import { formatEid, formatMac, formatName } from "./eid-text.ts";
import { formatIp } from "./ip.ts";
import { ACTION_NAMES, type Locator, type MappingRecord } from "./record.ts";

export type LocatorView = Omit<Locator, "address"> & { readonly address: string };

export interface RecordView {
  readonly eid: string;
  readonly ttl: number;
  readonly action: string;
  readonly authoritative: boolean;
  readonly version: number;
  readonly locators: readonly LocatorView[];
}

export function formatAddress(address: Address): string {
  switch (address.kind) {
    case "none":
      return "none";
    case "ip":
      return formatIp(address.bytes);
    case "mac":
      return formatMac(address.bytes);
    case "name":
      return formatName(address.bytes);
    case "list":
      return `list(${address.addresses.map(formatAddress).join(", ")})`;
    case "rle": {
      const entries = address.entries.map(({ address: entry, name }) =>
        name ? `${formatAddress(entry)} ${formatName(name)}` : formatAddress(entry),
      );
      return `rle(${entries.join(", ")})`;
    }
    case "lcaf":
      return `lcaf-${lcafType(address.head)}(${bytesToHex(address.body)})`;
  }
}

export function describeRecord(record: MappingRecord): RecordView {
  return {
    eid: formatEid(record.eid),
    ttl: record.ttl,
    action: ACTION_NAMES[record.action] ?? `action-${record.action}`,
    authoritative: record.authoritative,
    version: record.version,
    locators: record.locators.map((locator) => ({ ...locator, address: formatAddress(locator.address) })),
  };
}
