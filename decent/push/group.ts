import type { Clock, Disk, Log } from "../../host/host.ts";
import { type Eid, groupEid, ipEid, sameEid, splitGroup } from "../../wire/eid.ts";
import { formatIp, type Ip, isMulticast } from "../../wire/ip.ts";
import type { DnsClient } from "../dns/dns-client.ts";
import { DnsName } from "../dns/dns-name.ts";

/** A group as the configuration gives it: by address or by DNS name (RFC 9962 §4.4). */
export interface GroupName {
  readonly iid: number;
  readonly name: Ip | string;
}

export function formatGroupName({ name }: GroupName): string {
  return typeof name === "string" ? name : formatIp(name);
}

/** The (*,G) EID of a group that is given by its address. */
export function literalGroup({ iid, name }: GroupName): Eid | undefined {
  return typeof name === "string" ? undefined : groupEid(ipEid(iid, name));
}

export function groupAddress(group: Eid): Ip {
  return splitGroup(group).group.bytes;
}

export interface GroupOptions extends GroupName {
  readonly dnsRefresh: number;
  /** The group has lispers.net members. */
  readonly legacy: boolean;
  /** Whether this node could use a group with that address. */
  readonly accepts: (address: Ip) => boolean;
}

/** A group's EID, which for a DNS name is unknown at first and may change. */
export class Group {
  eid: Eid | undefined;
  readonly name: string;
  private readonly watchers: ((eid: Eid, former: Eid | undefined) => void)[] = [];

  constructor(
    private readonly context: { readonly clock: Clock; readonly log: Log; readonly disk: Disk },
    private readonly client: DnsClient,
    private readonly options: GroupOptions,
  ) {
    this.name = formatGroupName(options);
  }

  watch(watcher: (eid: Eid, former: Eid | undefined) => void): void {
    this.watchers.push(watcher);
  }

  is(eid: Eid): boolean {
    return this.eid !== undefined && sameEid(eid, this.eid);
  }

  /** Calls `tried` when the address is known or DNS has failed, and perhaps again later. */
  start(tried: () => void): void {
    const { name, dnsRefresh: refresh, accepts } = this.options;
    if (typeof name !== "string") {
      this.setAddress(name);
      tried();
      return;
    }
    const onResult = (): void => {
      // Waits for both the A and the AAAA answer, or members could pick different addresses.
      if (dns.busy) return;
      const address = dns.addresses.find((ip) => isMulticast(ip) && accepts(ip));
      if (address) this.setAddress(address);
      else if (dns.addresses.length > 0)
        this.context.log.warn({ name }, "the group's name has no usable multicast address");
      tried();
    };
    const dns = new DnsName(this.context, this.client, { name, refresh, onResult });
    dns.start();
  }

  private setAddress(address: Ip): void {
    const eid = { ...groupEid(ipEid(this.options.iid, address)), padded: this.options.legacy };
    if (this.is(eid)) return;
    const former = this.eid;
    this.eid = eid;
    for (const watcher of this.watchers) watcher(eid, former);
  }
}
