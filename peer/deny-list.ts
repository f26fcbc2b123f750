import { bytesToHex } from "@noble/hashes/utils.js";
import type { Owner } from "../store/owner.ts";
import type { Identity } from "../wire/header.ts";
import { formatIp, type Ip } from "../wire/ip.ts";

/** The nodes that the members distrust, by address and by xTR-ID. */
export class DenyList {
  private names: ReadonlySet<string> = new Set();
  private readonly watchers: (() => void)[] = [];

  hasAddress(ip: Ip | undefined): boolean {
    return this.names.size > 0 && ip !== undefined && this.names.has(formatIp(ip));
  }

  hasIdentity(identity: Identity | undefined): boolean {
    return this.names.size > 0 && identity !== undefined && this.names.has(bytesToHex(identity.xtrId));
  }

  /** Whether a registration was made by a node on the list. */
  owns({ owner, source }: { readonly owner: Owner; readonly source?: Ip | undefined }): boolean {
    return this.hasIdentity(owner.identity) || this.hasAddress(owner.address) || this.hasAddress(source);
  }

  set(names: readonly string[]): void {
    if (new Set(names).size === this.names.size && names.every((name) => this.names.has(name))) return;
    this.names = new Set(names);
    for (const watcher of this.watchers) watcher();
  }

  watch(watcher: () => void): void {
    this.watchers.push(watcher);
  }
}
