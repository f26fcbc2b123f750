/** A single look at this machine, for the commands that run without a node. */

import type { Libc } from "../host/linux/libc.ts";
import { loadLibc } from "../host/linux/libc.ts";
import { NetlinkLinks } from "../host/linux/netlink-links.ts";
import type { Link } from "../host/machine.ts";
import { PolledLinks } from "../host/system/polled-links.ts";
import { addressesOf, findRlocs, type RlocStatus } from "../node/find-rlocs.ts";
import type { RlocSetting } from "../peer/rloc-setting.ts";
import { type Ip, includesIp } from "../wire/ip.ts";

/** Netlink where the node may use it, and otherwise polling. */
export function openLinks(libc: Libc | string): NetlinkLinks | PolledLinks {
  try {
    return typeof libc === "string" ? new PolledLinks() : new NetlinkLinks(libc);
  } catch {
    return new PolledLinks();
  }
}

export async function inspectMachine(
  settings: readonly RlocSetting[],
): Promise<{ links: readonly Link[]; rlocs: RlocStatus[] }> {
  const source = openLinks(loadLibc());
  try {
    const links = source.read();
    const local: Ip[] = [];
    for (const ip of settings.flatMap((setting) => addressesOf(setting, links)))
      if (await source.isLocal(ip)) local.push(ip);
    const cannotListen = (ip: Ip): { kind: "absent" } | undefined =>
      includesIp(local, ip) ? undefined : { kind: "absent" };
    return { links, rlocs: findRlocs(settings, { links, cannotListen }) };
  } finally {
    source.close();
  }
}
