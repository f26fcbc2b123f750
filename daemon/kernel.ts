/**
 * Everything that the node keeps in the Linux kernel: the tunnel devices with their routes and addresses, the
 * rules that give each RLOC its own uplink, and those that lead other traffic past the tunnel. `reconcile` reads
 * what is there and puts it right, at the start and after each change of the machine.
 */

import { readFileSync } from "node:fs";
import type { Config, TunnelConfig } from "../config/config.ts";
import type { Loaded } from "../config/load.ts";
import { isShared } from "../config/tunnel.ts";
import { peersOf } from "../decent/modes.ts";
import { errorMessage } from "../host/errors.ts";
import type { Log } from "../host/host.ts";
import { BYPASS_TABLES, KernelBypass } from "../host/linux/bypass.ts";
import { DataSender } from "../host/linux/data-sender.ts";
import { KernelInspector } from "../host/linux/kernel-inspector.ts";
import type { Libc } from "../host/linux/libc.ts";
import { MainTable } from "../host/linux/main-table.ts";
import { NeighbourTable } from "../host/linux/neighbour-table.ts";
import type { NetlinkLinks } from "../host/linux/netlink-links.ts";
import { OwnTables } from "../host/linux/own-tables.ts";
import type { NextHop } from "../host/linux/routes.ts";
import {
  type KernelRoute,
  listRoutes,
  MAIN_TABLE,
  MAPPED_PROTOCOL,
  RouteProtocol,
  RouteType,
} from "../host/linux/routes.ts";
import { TunDevice } from "../host/linux/tun-device.ts";
import { Uplinks } from "../host/linux/uplinks.ts";
import { linkOf } from "../host/machine.ts";
import type { Tunnels } from "../host/tunnels.ts";
import { sitePrefixes } from "../mapserver/sites.ts";
import type { Eid } from "../wire/eid.ts";
import { Family } from "../wire/eid.ts";
import { type Ip, isLoopback } from "../wire/ip.ts";
import { routingOf } from "./routing.ts";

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

function usesDns({ system, layers }: Config): boolean {
  return [system, ...layers].some(
    ({ directory }) =>
      directory.mode === "pull" ||
      ("group" in directory && typeof directory.group.name === "string") ||
      peersOf(directory).some((peer) => typeof peer === "string"),
  );
}

/** Whether one address family has default routes through different interfaces. */
function hasSeveralUplinks(routes: readonly KernelRoute[]): boolean {
  return [Family.ipv4, Family.ipv6].some((family) => {
    const defaults = routes.filter(({ prefix }) => prefix.family === family && prefix.length === 0);
    return new Set(defaults.flatMap(({ hops }) => hops.map(({ device }) => device))).size > 1;
  });
}

export interface KernelParts {
  readonly libc: Libc;
  readonly source: NetlinkLinks;
  readonly log: Log;
  /** The running configuration. */
  readonly config: () => Config;
  readonly onWriteError: (cause: string) => void;
}

export class Kernel {
  readonly neighbours: NeighbourTable;
  readonly inspector: KernelInspector;
  private readonly devices = new Map<string, TunDevice>();
  /** The devices that may have lost their mapped routes. */
  private readonly flushed = new Set<TunDevice>();
  private readonly main: MainTable;
  private readonly tables: OwnTables;
  private readonly uplinks: Uplinks;
  private bypass: KernelBypass | undefined;
  private sender: DataSender | undefined;
  private rlocs: readonly Ip[] = [];
  private problems: readonly string[] = [];
  /** Until it has reconciled, the rules in the kernel may be those of another process with this state directory. */
  private isOwner = false;

  constructor(private readonly parts: KernelParts) {
    const { libc, source, config } = parts;
    this.neighbours = new NeighbourTable(libc, () => source.links);
    this.inspector = new KernelInspector(libc, () => source.links);
    this.main = new MainTable(libc);
    this.tables = new OwnTables(libc, config().stateDir);
    this.uplinks = new Uplinks(this.tables.first + BYPASS_TABLES);
    source.onRemoval = (route) => {
      for (const device of this.devices.values()) device.onRemoval(route);
    };
    source.onFlush = (index) => {
      for (const device of this.devices.values())
        if (device.routing.place.index === index) this.flushed.add(device);
    };
    source.matters = (route) =>
      (this.main.noteChange(route) && this.needsTables()) ||
      route.table === config().importTable ||
      this.tables.owns(route.table) ||
      config().tunnels.some(({ table }) => table === route.table && route.table !== MAIN_TABLE);
  }

  /** A device that cannot be opened is reported as a configuration error. */
  openTunnels({ config, source }: Loaded): Tunnels {
    const sender = new DataSender(this.parts.libc);
    this.sender = sender;
    for (const [index, tunnel] of config.tunnels.entries()) {
      try {
        this.devices.set(tunnel.device, this.openDevice(config, tunnel));
      } catch (error) {
        source.error(["tunnel", index], errorMessage(error));
      }
    }
    if (this.devices.size === config.tunnels.length) warnUnlessForwarding(config, this.parts.log);
    const device = (name: string): TunDevice => {
      const found = this.devices.get(name);
      if (!found) throw new Error(`the device ${name} is not open`);
      return found;
    };
    return {
      device,
      reroute: (name, routing) => device(name).routing.change(routing, this.parts.source.links),
      outbox: sender.outbox,
      send: (outer, size, end) => sender.send(outer, size, end),
      pathMtu: (from, to) => sender.pathMtu(from, to),
    };
  }

  /** Returns what could not be put right. */
  reconcile(rlocs: readonly Ip[]): readonly string[] {
    this.isOwner = true;
    this.rlocs = rlocs;
    this.sender?.useSources(rlocs);
    const problems = this.restoreDevices();
    try {
      const { links } = this.parts.source;
      this.main.forgetThrough((device) => !links.some(({ index, isUp }) => index === device && isUp));
      const main = this.needsTables() ? this.main.read() : [];
      problems.push(...this.restoreRouting(main), ...this.setTables(main));
    } catch (error) {
      if (this.needsTables()) problems.push(`cannot read the kernel's routes: ${errorMessage(error)}`);
    }
    for (const problem of problems) if (!this.problems.includes(problem)) this.parts.log.error({}, problem);
    this.problems = problems;
    return problems;
  }

  /** The prefixes of `import-table`, without the routes that lead into a tunnel or through a link that is down. */
  readImported(): Eid[] {
    const { libc, source, config } = this.parts;
    const table = config().importTable;
    const tunnels = [...this.devices.values()].map(({ routing }) => routing.place.index);
    const works = ({ device }: NextHop): boolean =>
      !tunnels.includes(device) && source.links.some(({ index, working }) => index === device && working);
    return [...(table ? listRoutes(libc, table) : [])]
      .filter(
        ({ protocol, type }) =>
          protocol !== RouteProtocol.own && protocol !== MAPPED_PROTOCOL && type !== RouteType.throw,
      )
      .flatMap(({ prefix, hops }) => (hops.length === 0 || hops.some(works) ? [prefix] : []));
  }

  /** Removes everything but the unreachable routes of `strict`. */
  close(): void {
    for (const device of this.devices.values()) device.close();
    this.devices.clear();
    this.neighbours.close();
    this.sender?.close();
    try {
      if (this.isOwner) this.tables.set([], []);
    } catch {
      // This kernel has no policy routing, so there is nothing to remove.
    }
    this.isOwner = false;
  }

  private get routed(): Ip[] {
    return this.rlocs.filter((ip) => !isLoopback(ip));
  }

  /** A node with no tunnel and one uplink leaves the machine's routing alone. */
  private needsTables(): boolean {
    const { links } = this.parts.source;
    return this.devices.size > 0 || new Set(this.routed.map((ip) => linkOf(ip, links))).size > 1;
  }

  private openDevice(config: Config, tunnel: TunnelConfig): TunDevice {
    const { libc, source, onWriteError } = this.parts;
    const { nativeInterface } = tunnel;
    const group = this.tables.first;
    const kernel =
      isShared(tunnel) && !tunnel.pitr
        ? new KernelBypass(libc, group, () => this.isOwner && this.reconcile(this.rlocs))
        : undefined;
    const byMachine = (destination: Ip): string | undefined => {
      const device = kernel?.deviceFor(destination);
      return source.links.find(({ index }) => index === device)?.name;
    };
    const uplinkFor = nativeInterface ? () => nativeInterface : kernel && byMachine;
    this.bypass ??= kernel;
    const parts = { libc, links: source.links, owner: config.stateDir, uplinkFor, onWriteError };
    return new TunDevice(
      { ...tunnel, ...routingOf(config, tunnel) },
      { ...parts, bypass: kernel && { kernel, group } },
    );
  }

  private restoreDevices(): string[] {
    const { source } = this.parts;
    if (this.devices.size === 0) return [];
    const links = source.read();
    return [...this.devices].flatMap(([name, device]) => {
      try {
        device.restore(links);
        if (this.flushed.delete(device)) device.onRemoval();
        return [];
      } catch (error) {
        return [`cannot restore the device ${name}: ${errorMessage(error)}`];
      }
    });
  }

  private restoreRouting(main: readonly KernelRoute[]): string[] {
    const { libc, source } = this.parts;
    return [...this.devices].flatMap(([name, { routing }]) => {
      const { table } = routing.place;
      const routes = table === MAIN_TABLE ? main : [...listRoutes(libc, table)];
      return routing.restore(routes, source.links).map((problem) => `${name}: ${problem}`);
    });
  }

  private setTables(main: readonly KernelRoute[]): string[] {
    const { links } = this.parts.source;
    const inMain = [...this.devices.values()]
      .map(({ routing }) => routing)
      .filter(({ place }) => place.table === MAIN_TABLE);
    const routes = main.filter(
      ({ protocol, hops }) =>
        protocol !== RouteProtocol.own &&
        !inMain.some(({ place }) => hops.some(({ device }) => device === place.index)),
    );
    // Where only a part of the main table is known, the rest may have the route.
    const tunnelled = this.main.isPartial ? [] : inMain.flatMap((routing) => routing.prefixesAmong(main));
    const uplinks = this.uplinks.wanted({
      rlocs: this.devices.size > 0 || hasSeveralUplinks(routes) ? this.routed : [],
      links,
      routes,
      tunnelled,
      fragments: this.devices.size > 0,
    });
    const bypass = this.wantedByBypass(main, routes);
    return this.tables.set(
      [...uplinks.routes, ...(bypass?.routes ?? [])],
      [...uplinks.rules, ...(bypass?.rules ?? [])],
      links.map(({ group }) => group),
    );
  }

  private wantedByBypass(
    main: readonly KernelRoute[],
    routes: readonly KernelRoute[],
  ): ReturnType<KernelBypass["wanted"]> | undefined {
    const config = this.parts.config();
    const tunnel = config.tunnels.find(isShared);
    const routing = tunnel && this.devices.get(tunnel.device)?.routing;
    if (!routing) return undefined;
    const only = this.parts.source.links.find(({ name }) => name === tunnel.nativeInterface)?.index;
    return this.bypass?.wanted({
      routes: tunnel.nativeInterface
        ? routes.filter(({ hops }) => hops.length === 1 && hops[0]?.device === only)
        : routes,
      tunnelled: routing.prefixesAmong(main),
      sites: sitePrefixes([config.system, ...config.layers], 0),
      usesDns: usesDns(config),
    });
  }
}
