import type { Host, Network, Underlay } from "../../host/host.ts";
import { formatIp } from "../../wire/ip.ts";
import { type Group, groupAddress } from "./group.ts";

/** Keeps the node joined to its push group's multicast address in the underlay. */
export class UnderlayGroup {
  private leave: (() => void) | undefined;
  /** What the join depends on, as it was when the node last joined. */
  private joinedWith = "";

  constructor(
    private readonly host: Pick<Host, "transport" | "machine">,
    private readonly network: Pick<Network, "rlocs">,
    private readonly group: Group,
    private readonly underlay: Underlay,
  ) {
    group.watch(() => this.rejoin());
  }

  /** Joins again if the group's address, the interface or the RLOCs have changed. */
  rejoin(): void {
    if (!this.group.eid) return;
    const address = groupAddress(this.group.eid);
    const link = this.host.machine.links.find(({ name }) => name === this.underlay.device);
    const addresses = [address, ...this.network.rlocs, ...(link?.addresses.map(({ ip }) => ip) ?? [])];
    const state = `${link?.index} ${link?.working} ${addresses.map(formatIp)}`;
    if (state === this.joinedWith) return;
    this.joinedWith = state;
    this.leave?.();
    this.leave = this.host.transport.join(address, this.underlay);
  }
}
