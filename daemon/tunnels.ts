/** Opens the configuration's tunnel devices on Linux. */
import { readFileSync } from "node:fs";
import type { Config, TunnelConfig } from "../config/config.ts";
import type { Loaded } from "../config/load.ts";
import { errorMessage } from "../host/errors.ts";
import type { Log } from "../host/host.ts";
import { DataSender } from "../host/linux/data-sender.ts";
import type { Libc } from "../host/linux/libc.ts";
import { TunDevice } from "../host/linux/tun-device.ts";
import { localAddresses } from "../host/system/udp-socket.ts";
import type { DeviceOptions, Routing, Tunnels } from "../host/tunnels.ts";
import { sameBytes } from "../wire/bytes.ts";
import { Family } from "../wire/eid.ts";
import type { Ip } from "../wire/ip.ts";

function interfaceOf(address: Ip): string | undefined {
  return localAddresses().find(({ ip, device }) => device !== "lo" && sameBytes(ip, address))?.device;
}

/** What `reroute` takes for one of the configuration's tunnels. */
export function routingOf({ system, layers }: Config, { routes, table, instance }: TunnelConfig): Routing {
  const eids = [system, ...layers].flatMap((each) => each.eids.map(({ eid }) => eid));
  return { routes, ownPrefixes: table === undefined ? eids.filter(({ iid }) => iid === instance) : [] };
}

function deviceOptions(config: Config, tunnel: TunnelConfig): DeviceOptions {
  // By default, native forwarding uses an RLOC's interface. A tunnel with another instance or routing table
  // is a separate network, so it forwards natively only if the file gives a `native-interface`.
  const shared = tunnel.instance === 0 && tunnel.table === undefined;
  const uplink = shared ? config.rlocs.map(({ address }) => interfaceOf(address)).find(Boolean) : undefined;
  return { ...tunnel, ...routingOf(config, tunnel), nativeInterface: tunnel.nativeInterface ?? uplink };
}

function hasDefaultRoute(tunnels: readonly TunnelConfig[]): boolean {
  return tunnels.some(
    ({ table, routes }) => table === undefined && routes.some(({ length }) => length === 0),
  );
}

function warnUnlessForwarding({ tunnels }: Config, log: Log): void {
  const settings = [
    [Family.ipv4, "net.ipv4.ip_forward"],
    [Family.ipv6, "net.ipv6.conf.all.forwarding"],
  ] as const;
  for (const [family, setting] of settings) {
    if (!tunnels.some(({ routes }) => routes.some((route) => route.family === family))) continue;
    if (readFileSync(`/proc/sys/${setting.replaceAll(".", "/")}`, "utf8").trim() !== "0") continue;
    log.warn(
      {},
      `only this router's own traffic can use the tunnel; for hosts behind it, run "sysctl -w ${setting}=1"`,
    );
  }
}

/** A device that cannot be opened is reported as a configuration error. */
export function openTunnels(
  { config, source }: Loaded,
  host: { readonly libc: Libc; readonly log: Log },
  onWriteError: (cause: string) => void,
): Tunnels & { close(): void } {
  const { libc, log } = host;
  const sender = new DataSender(
    libc,
    config.rlocs.map(({ address }) => ({ address, device: interfaceOf(address) })),
  );
  let current = config.tunnels;
  sender.confine(hasDefaultRoute(current));
  const devices = new Map<string, TunDevice>();
  for (const [index, tunnel] of config.tunnels.entries()) {
    if (tunnel.nativeInterface && libc.interfaceIndex(tunnel.nativeInterface) === 0) {
      source.error(["tunnel", index, "native-interface"], "this machine has no such interface; name another");
    }
    try {
      const device = new TunDevice(libc, deviceOptions(config, tunnel), onWriteError);
      devices.set(tunnel.device, device);
    } catch (error) {
      source.error(["tunnel", index], errorMessage(error));
    }
  }
  if (devices.size === config.tunnels.length) warnUnlessForwarding(config, log);
  const device = (name: string): TunDevice => {
    const found = devices.get(name);
    if (!found) throw new Error(`the device ${name} is not open`);
    return found;
  };
  return {
    device,
    reroute: (name, routing) => {
      device(name).routing.change(routing);
      current = current.map((each) => (each.device === name ? { ...each, routes: routing.routes } : each));
      sender.confine(hasDefaultRoute(current));
    },
    outbox: sender.outbox,
    send: (outer, size, end) => sender.send(outer, size, end),
    pathMtu: (from, to) => sender.pathMtu(from, to),
    close: () => {
      for (const each of devices.values()) each.close();
      sender.close();
    },
  };
}
