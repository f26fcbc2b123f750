import type { Context } from "../../host/context.ts";
import type { MappingStore } from "../../store/store.ts";
import { sameBytes } from "../../wire/bytes.ts";
import { formatIp, type Ip, includesIp } from "../../wire/ip.ts";
import type { Directory, DirectoryWatcher, Target } from "../directory.ts";
import type { Contacts } from "./contacts.ts";
import type { Group } from "./group.ts";
import { addressesIn } from "./membership.ts";
import type { MemberView } from "./push-directory.ts";

/**
 * How many unanswered Map-Registers make the node change to the next member. The higher limit applies once
 * every member has been tried.
 */
const MAX_MISSES = 2;
const MAX_MISSES_ONCE_ALL_TRIED = 6;
/**
 * If a member confirms a Map-Register this long after the node changed to it, the lower limit applies again.
 */
const SETTLED = 8000;

/**
 * A push group as seen by a node that uses it and is no member (RFC 9962 §4.1). The node registers
 * with one member, which passes that on to the rest, and learns of the others by looking the group up.
 */
export class ClientDirectory implements Directory {
  readonly passesOn = true;
  private readonly watchers: DirectoryWatcher[] = [];
  private members: readonly Ip[] = [];
  private server: Ip | undefined;
  private switches = 0;
  private switchedAt = 0;

  constructor(
    private readonly context: Pick<Context, "clock" | "log" | "network">,
    store: MappingStore,
    private readonly contacts: Contacts,
    group: Group,
  ) {
    store.watch(({ origin, eid, after }) => {
      const listed = origin === "cached" && after && group.is(eid) ? addressesIn(after.record) : [];
      if (listed.length === 0) return;
      for (const ip of contacts.list()) if (!includesIp(listed, ip)) contacts.forget(ip);
      for (const ip of listed) contacts.joined(ip);
      this.refresh();
    });
  }

  mapServersFor(): readonly Target[] {
    return this.server ? [{ address: this.server }] : [];
  }

  mapResolversFor(): readonly Ip[] {
    return this.members;
  }

  blockLength(): number {
    return 0;
  }

  watch(watcher: DirectoryWatcher): void {
    this.watchers.push(watcher);
  }

  /** A member has said that it has these addresses now. They are tried when the known ones do not answer. */
  hearOf(addresses: readonly Ip[], lifetime: number): void {
    for (const ip of addresses) this.contacts.heardOf(ip, lifetime);
    this.refresh();
  }

  confirmed(): void {
    if (this.context.clock.now() - this.switchedAt > SETTLED) this.switches = 0;
  }

  unanswered(address: Ip, misses: number): void {
    const now = this.context.clock.now();
    const maxMisses = this.switches < this.members.length ? MAX_MISSES : MAX_MISSES_ONCE_ALL_TRIED;
    if (misses < maxMisses || !this.server || !sameBytes(address, this.server)) return;
    this.switches++;
    this.switchedAt = now;
    const index = this.members.findIndex((ip) => sameBytes(ip, address));
    this.use(this.members[(index + 1) % this.members.length]);
  }

  knownAddresses(): readonly Ip[] {
    return this.members;
  }

  list(): MemberView[] {
    return this.members.map((ip) => {
      const state = this.contacts.isKnown(ip) ? "listed" : "seed";
      return {
        address: formatIp(ip),
        state: this.server && sameBytes(ip, this.server) ? "map-server" : state,
      };
    });
  }

  /** Call it when the contacts or this node's RLOCs have changed. */
  refresh(): void {
    const { network } = this.context;
    this.members = this.contacts
      .list()
      .filter((ip) => network.canReach(ip) && !includesIp(network.rlocs, ip));
    if (!this.server || !includesIp(this.members, this.server)) this.use(this.members[0]);
  }

  private use(server: Ip | undefined): void {
    if (server && this.server && !sameBytes(server, this.server)) {
      this.context.log.info({ server: formatIp(server) }, "registering through another member of the group");
    }
    this.server = server;
    for (const watcher of this.watchers) watcher.changed();
  }
}
