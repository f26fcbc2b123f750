/** The kernel's neighbour table and its proxy entries, over netlink. */

import { concatBytes } from "@noble/hashes/utils.js";
import { announcement } from "../../wire/announcement.ts";
import { type Ip, ipKey } from "../../wire/ip.ts";
import type { Neighbour, Neighbours } from "../neighbours.ts";
import type { Libc } from "./libc.ts";
import type { LinuxLink } from "./links.ts";
import { attribute, dump, Flag, integerOf, readAttributes, request, Subscription } from "./netlink.ts";
import { MAPPED_PROTOCOL } from "./routes.ts";
import { Domain, domainOf, integers, Socket } from "./socket.ts";

const Request = { add: 28, delete: 29, get: 30 } as const;
const Field = { address: 1, protocol: 12 } as const;
const Nud = {
  none: 0,
  reachable: 0x02,
  stale: 0x04,
  delay: 0x08,
  probe: 0x10,
  failed: 0x20,
  permanent: 0x80,
} as const;
const Ntf = { use: 0x01, proxy: 0x08 } as const;
const NEIGHBOUR_GROUP = 3;
const HEADER_SIZE = 12;

const STATES = new Map<number, Neighbour["state"]>([
  [Nud.reachable, "reachable"],
  [Nud.permanent, "fixed"],
  [Nud.stale, "stale"],
  [Nud.delay, "stale"],
  [Nud.failed, "failed"],
]);

/** A `struct ndmsg`. */
function header(domain: number, device: number, state: number, flags: number): Uint8Array {
  return integers(domain, device, (flags << 16) | state);
}

/** Returns whether the change was made. One fails only if its entry or its interface has just gone. */
function succeeds(change: () => void): boolean {
  try {
    change();
    return true;
  } catch {
    return false;
  }
}

export class NeighbourTable implements Neighbours {
  private subscription: Subscription | undefined;
  private readonly proxied = new Map<string, { readonly link: string; readonly ip: Ip }>();

  constructor(
    private readonly libc: Libc,
    private readonly links: () => readonly LinuxLink[],
  ) {}

  /** It takes CAP_NET_RAW. */
  get canAnnounce(): boolean {
    return succeeds(() => new Socket(this.libc, Domain.packet).close());
  }

  list(): Neighbour[] {
    return Array.from(
      dump(this.libc, Request.get, header(0, 0, 0, 0)),
      (body) => this.read(body) ?? [],
    ).flat();
  }

  /** It also removes the proxy entries that a killed node has left. */
  watch(changed: (neighbour: Neighbour) => void): void {
    const proxies = Array.from(dump(this.libc, Request.get, header(0, 0, 0, Ntf.proxy)), (body) =>
      body.slice(),
    );
    for (const body of proxies)
      if (readAttributes(body.subarray(HEADER_SIZE)).get(Field.protocol)?.[0] === MAPPED_PROTOCOL)
        succeeds(() => request(this.libc, Request.delete, 0, body));
    this.subscription = new Subscription(this.libc, [NEIGHBOUR_GROUP]);
    this.subscription.watch(
      ({ type, body }) => {
        const neighbour = type === Request.add ? this.read(body) : undefined;
        if (neighbour) changed(neighbour);
      },
      () => succeeds(() => this.list().forEach(changed)),
    );
  }

  probe(link: string, ip: Ip): void {
    // The state PROBE asks a known host at once. Where the kernel has no MAC address for it, it has to ask everyone.
    if (!this.change(Request.add, Flag.replace, link, ip, Nud.probe, 0))
      this.change(Request.add, Flag.create, link, ip, Nud.none, Ntf.use);
  }

  proxy(link: string, ip: Ip, on: boolean): void {
    const key = `${link} ${ipKey(ip)}`;
    const protocol = attribute(Field.protocol, Uint8Array.of(MAPPED_PROTOCOL));
    this.change(
      on ? Request.add : Request.delete,
      on ? Flag.create | Flag.replace : 0,
      link,
      ip,
      Nud.permanent,
      Ntf.proxy,
      protocol,
    );
    if (!on) this.proxied.delete(key);
    if (!on || this.proxied.has(key)) return;
    this.proxied.set(key, { link, ip });
    this.change(Request.delete, 0, link, ip, Nud.none, 0);
    if (this.canAnnounce) this.announce(link, ip);
  }

  close(): void {
    this.subscription?.close();
    this.subscription = undefined;
    for (const { link, ip } of this.proxied.values()) this.proxy(link, ip, false);
  }

  private read(body: Uint8Array): Neighbour | undefined {
    const link = this.links().find(({ index }) => index === integerOf(body, 4))?.name;
    const ip = readAttributes(body.subarray(HEADER_SIZE)).get(Field.address);
    const word = integerOf(body, 8);
    if (!link || !ip || body[0] !== domainOf(ip) || (word >> 16) & Ntf.proxy) return undefined;
    return { link, ip, state: STATES.get(word & 0xffff) ?? "pending" };
  }

  private change(
    type: number,
    flags: number,
    link: string,
    ip: Ip,
    state: number,
    entryFlags: number,
    ...more: Uint8Array[]
  ): boolean {
    const index = this.links().find(({ name }) => name === link)?.index ?? -1;
    return succeeds(() =>
      request(
        this.libc,
        type,
        flags,
        header(domainOf(ip), index, state, entryFlags),
        attribute(Field.address, ip),
        ...more,
      ),
    );
  }

  private announce(link: string, ip: Ip): void {
    const { libc } = this;
    const { index = 0, mac } = this.links().find(({ name }) => name === link) ?? {};
    if (mac?.length !== 6) return;
    const frame = announcement(mac, ip);
    const { bytes, address } = libc.pin(frame.length);
    bytes.set(frame);
    succeeds(() => {
      const socket = new Socket(libc, Domain.packet);
      // A `struct sockaddr_ll` with no protocol, so the socket receives nothing.
      const place = concatBytes(integers(Domain.packet, index), new Uint8Array(12));
      if (libc.bind(socket.descriptor, place, place.length) === 0)
        libc.write(socket.descriptor, address, bytes.length);
      socket.close();
    });
  }
}
