/** The machine's interfaces from netlink, which also says when they, the routes or the rules change. */

import { sameBytes } from "../../wire/bytes.ts";
import type { Ip } from "../../wire/ip.ts";
import { errorCode } from "../errors.ts";
import type { LinkSource, MachineChange } from "../machine.ts";
import type { Libc } from "./libc.ts";
import { type LinuxLink, listLinks } from "./links.ts";
import { consistently, isOwnChange, type NetlinkMessage, readMessages } from "./netlink.ts";
import {
  isLocalAddress,
  type KernelRoute,
  MAIN_TABLE,
  RouteProtocol,
  RouteType,
  readRoute,
} from "./routes.ts";
import { Domain, integers, Socket } from "./socket.ts";

/** The RTNLGRP numbers of links, and of the addresses, routes and rules of both families. */
const GROUPS = [1, 5, 7, 8, 9, 11, 19];
const [NEW_ROUTE, DELETE_ROUTE] = [24, 25];
const READS_PER_TURN = 256;

export class NetlinkLinks implements LinkSource {
  /** What `read` last gave. */
  links: readonly LinuxLink[] = [];
  /** Which routes matter, besides the default routes and those to the machine's own addresses. */
  matters: (route: KernelRoute) => boolean = () => false;
  private readonly socket: Socket;
  private unwatch: (() => void) | undefined;

  /** Throws where this process may not use netlink. */
  constructor(private readonly libc: Libc) {
    this.socket = new Socket(libc, Domain.netlink);
    try {
      const address = integers(
        Domain.netlink,
        0,
        GROUPS.reduce((mask, group) => mask | (1 << (group - 1)), 0),
      );
      libc.check("bind", libc.bind(this.socket.descriptor, address, address.length));
      this.read();
    } catch (error) {
      this.socket.close();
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
    this.unwatch = this.libc.watch(this.socket.descriptor, () => {
      try {
        for (let turn = 0; turn < READS_PER_TURN; turn++) {
          const changes = readMessages(this.libc, this.socket).map((message) => this.changeIn(message));
          for (const change of changes) if (change) changed(change);
        }
      } catch (error) {
        // With ENOBUFS, messages have been lost, and anything may have changed.
        if (errorCode(error) !== "EAGAIN") changed({ defaultRoute: false, urgent: false });
      }
    });
  }

  close(): void {
    this.unwatch?.();
    this.socket.close();
  }

  private changeIn(message: NetlinkMessage): MachineChange | undefined {
    if (isOwnChange(message)) return undefined;
    if (message.type !== NEW_ROUTE && message.type !== DELETE_ROUTE)
      return { defaultRoute: false, urgent: true };
    const route = readRoute(message.body);
    if (!route) return undefined;
    const defaultRoute = route.table === MAIN_TABLE && route.prefix.length === 0;
    const urgent =
      defaultRoute ||
      route.type === RouteType.local ||
      route.protocol === RouteProtocol.static ||
      route.protocol === RouteProtocol.own;
    return this.matters(route) || defaultRoute || route.type === RouteType.local
      ? { defaultRoute, urgent }
      : undefined;
  }
}
