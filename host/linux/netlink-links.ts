/** The machine's interfaces from netlink, which also says when they, the routes or the rules change. */

import { sameBytes } from "../../wire/bytes.ts";
import type { Ip } from "../../wire/ip.ts";
import type { LinkSource, MachineChange } from "../machine.ts";
import type { Libc } from "./libc.ts";
import { type LinuxLink, listLinks } from "./links.ts";
import { consistently, integerOf, isOwnChange, type NetlinkMessage, Subscription } from "./netlink.ts";
import {
  isLocalAddress,
  type KernelRoute,
  MAIN_TABLE,
  RouteProtocol,
  RouteType,
  readRoute,
} from "./routes.ts";

/** The RTNLGRP numbers of links, and of the addresses, routes and rules of both families. */
const GROUPS = [1, 5, 7, 8, 9, 11, 19];
const [NEW_LINK, DELETE_LINK, DELETE_ADDRESS, NEW_ROUTE, DELETE_ROUTE] = [16, 17, 21, 24, 25];
const IFF_UP = 1;

export class NetlinkLinks implements LinkSource {
  /** What `read` last gave. */
  links: readonly LinuxLink[] = [];
  /** Which routes matter, besides the default routes and those to the machine's own addresses. */
  matters: (route: KernelRoute) => boolean = () => false;
  /** Told of each route that someone else removes, or with none, that this may have gone unnoticed. */
  onRemoval: (route?: KernelRoute) => void = () => undefined;
  /** Told of an interface that may have lost its routes. */
  onFlush: (device: number) => void = () => undefined;
  private readonly subscription: Subscription;

  /** Throws where this process may not use netlink. */
  constructor(private readonly libc: Libc) {
    this.subscription = new Subscription(libc, GROUPS);
    try {
      this.read();
    } catch (error) {
      this.close();
      throw error;
    }
  }

  read(): readonly LinuxLink[] {
    this.links = consistently(() => listLinks(this.libc));
    return this.links;
  }

  isLocal(address: Ip): boolean {
    const isListed = this.links.some(({ addresses }) =>
      addresses.some(({ ip, state }) => state !== "tentative" && sameBytes(ip, address)),
    );
    return isListed || isLocalAddress(this.libc, address);
  }

  watch(changed: (change: MachineChange) => void): void {
    this.subscription.watch(
      (message) => {
        const change = this.changeIn(message);
        if (change) changed(change);
      },
      () => {
        this.onRemoval();
        changed({ defaultRoute: false, urgent: false });
      },
    );
  }

  close(): void {
    this.subscription.close();
  }

  private changeIn(message: NetlinkMessage): MachineChange | undefined {
    if (isOwnChange(message)) return undefined;
    // The kernel drops an interface's IPv4 routes without a message when it goes down or loses its last address.
    if (
      message.type === DELETE_LINK ||
      message.type === DELETE_ADDRESS ||
      (message.type === NEW_LINK && !(integerOf(message.body, 8) & IFF_UP))
    )
      this.onFlush(integerOf(message.body, 4));
    if (message.type !== NEW_ROUTE && message.type !== DELETE_ROUTE)
      return { defaultRoute: false, urgent: true };
    const route = readRoute(message.body);
    if (!route) return undefined;
    if (message.type === DELETE_ROUTE) this.onRemoval(route);
    const defaultRoute = route.table === MAIN_TABLE && route.prefix.length === 0;
    const urgent =
      route.table !== MAIN_TABLE ||
      defaultRoute ||
      route.type === RouteType.local ||
      route.protocol === RouteProtocol.static ||
      route.protocol === RouteProtocol.own;
    return this.matters(route) || defaultRoute || route.type === RouteType.local
      ? { defaultRoute, urgent }
      : undefined;
  }
}
