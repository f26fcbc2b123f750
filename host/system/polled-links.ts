/** The machine's interfaces where there is no netlink. Node.js is asked for them twice a second. */

import { readFileSync } from "node:fs";
import { bytesToHex } from "@noble/hashes/utils.js";
import type { Ip } from "../../wire/ip.ts";
import { addressState } from "../address-flags.ts";
import type { Link, LinkSource, MachineChange } from "../machine.ts";
import { bindUdp, createUdpSocket, localAddresses } from "./udp-socket.ts";

const INTERVAL = 500;
const MAX_REMEMBERED = 1024;

/** The flags of each IPv6 address, by its hex digits. Only Linux gives them. */
function ipv6Flags(): Map<string, number> {
  try {
    const rows = readFileSync("/proc/net/if_inet6", "utf8")
      .split("\n")
      .map((line) => line.split(/\s+/));
    return new Map(rows.map(([address = "", , , , flags = "0"]) => [address, Number.parseInt(flags, 16)]));
  } catch {
    return new Map();
  }
}

export class PolledLinks implements LinkSource {
  private readonly links = new Map<string, Link>();
  private timer: NodeJS.Timeout | undefined;

  /** Node.js lists only the interfaces that work. So one that is no longer listed is kept, as not working. */
  read(): readonly Link[] {
    const all = localAddresses();
    const flags = ipv6Flags();
    if (this.links.size > MAX_REMEMBERED) this.links.clear();
    for (const [name, link] of this.links) this.links.set(name, { ...link, working: false });
    // An IPv4 address with a label, such as eth0:1, is listed as if it had an interface of its own.
    const nameOf = (device: string): string => device.replace(/:.*/, "");
    for (const name of new Set(all.map(({ device }) => nameOf(device)))) {
      const addresses = all
        .filter(({ device }) => nameOf(device) === name)
        .map(({ ip }) => ({ ip, state: addressState(flags.get(bytesToHex(ip)) ?? 0, ip.length === 16) }));
      this.links.set(name, { name, index: 0, working: true, addresses });
    }
    return [...this.links.values()];
  }

  async isLocal(address: Ip): Promise<boolean> {
    const socket = createUdpSocket(address);
    try {
      await bindUdp(socket, address, 0);
    } catch {
      return false;
    }
    await socket.close();
    return true;
  }

  watch(changed: (change: MachineChange) => void): void {
    this.timer = setInterval(() => changed({ defaultRoute: false, urgent: true }), INTERVAL).unref();
  }

  close(): void {
    clearInterval(this.timer);
  }
}
