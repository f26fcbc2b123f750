import type { Log } from "../host/host.ts";
import type { Machine } from "../host/machine.ts";
import type { RlocSetting } from "../peer/rloc-setting.ts";
import { formatRloc } from "../peer/rloc-setting.ts";
import { formatIp, type Ip, includesIp } from "../wire/ip.ts";
import type { Rloc } from "../xtr/etr/local-eid.ts";
import { findRlocs, type RlocStatus, rlocsInUse } from "./find-rlocs.ts";

function nameOf({ address, setting }: RlocStatus): string {
  return address ? formatIp(address) : formatRloc(setting);
}

/** The node's RLOCs at present. They change with the machine's addresses and links, and by a reload. */
export class OwnRlocs {
  statuses: readonly RlocStatus[] = [];
  /** Those that the node registers and sends from, most preferred first. */
  inUse: readonly Rloc[] = [];
  /** The addresses of `inUse`. The array is replaced only when it changes. */
  addresses: readonly Ip[] = [];
  /** The node's other addresses, such as that of an uplink without carrier. */
  idle: readonly Ip[] = [];

  constructor(
    private readonly machine: Machine,
    private readonly log: Log,
    private readonly settings: () => readonly RlocSetting[],
  ) {
    this.update();
  }

  /** Returns whether the addresses in use have changed, or have got their carrier back. */
  update(): boolean {
    const former = this.statuses;
    this.statuses = findRlocs(this.settings(), this.machine, [...this.addresses, ...this.idle]);
    this.inUse = rlocsInUse(this.statuses);
    const addresses = this.inUse.map(({ address }) => address);
    const differ = addresses.map(formatIp).join() !== this.addresses.map(formatIp).join();
    if (differ) this.addresses = addresses;
    this.idle = this.statuses.flatMap(({ address }) =>
      address && !includesIp(addresses, address) ? [address] : [],
    );
    const changes = this.statuses.filter(
      (status) => !former.some((each) => nameOf(each) === nameOf(status) && each.problem === status.problem),
    );
    for (const status of changes) {
      const fields = { rloc: nameOf(status), interface: status.link };
      if (status.problem) this.log.warn(fields, `waiting for an RLOC: ${status.problem}`);
      else if (former.length > 0) this.log.info(fields, "an RLOC is up");
    }
    return differ || changes.some(({ state }) => state === "up");
  }
}
