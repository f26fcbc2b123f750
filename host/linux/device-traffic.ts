import { readFile } from "node:fs/promises";

export interface Traffic {
  readonly packets: number;
  readonly bytes: number;
}

/**
 * Directions are the kernel's: on a TUN device, the packets that the node reads count as transmitted, and
 * those that it writes count as received.
 */
export interface DeviceTraffic {
  readonly received: Traffic;
  readonly transmitted: Traffic;
}

/**
 * The kernel's counts by device, or none where it does not give them. Unlike /sys/class/net, this file
 * always describes the process's own network namespace.
 */
export async function readDeviceTraffic(): Promise<Map<string, DeviceTraffic>> {
  const text = await readFile("/proc/self/net/dev", "utf8").catch(() => "");
  const devices = new Map<string, DeviceTraffic>();
  for (const [, device = "", columns = ""] of text.matchAll(/^ *([^\s:]+): *([\d ]+)$/gm)) {
    const counts = columns.split(/ +/).map(Number);
    const from = (first: number): Traffic => ({ bytes: counts[first] ?? 0, packets: counts[first + 1] ?? 0 });
    devices.set(device, { received: from(0), transmitted: from(8) });
  }
  return devices;
}
