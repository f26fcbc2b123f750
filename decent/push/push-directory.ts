/**
 * The directory of a member of a push group (RFC 9962 §4). Every member is a Map-Server for all EIDs, and the
 * members are the routers that have registered the group's EID here (membership.ts).
 *
 * A Map-Register goes to every member: xtr/etr/registrar.ts sends it to the targets from `mapServersFor`, as
 * a data packet for the group or by underlay multicast. This node answers Map-Requests itself.
 *
 * A node joins like this:
 *
 *  1. It sends its membership registration straight to each address in contacts.ts, such as a seed.
 *  2. The member there replies with a Map-Notify that lists the members (`listFor`).
 *  3. `onMapNotify` adds those to the contacts, so the node registers with them too.
 *  4. Each of them sees a new member (`onMembership`), and sends it its own registrations.
 *
 * Two members that meet each ask for the other's list, so groups that formed separately merge at once.
 */

import type { Context, Timing } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import type { Change, Entry } from "../../store/mapping.ts";
import type { MappingStore } from "../../store/store.ts";
import { MAC_OFFSET } from "../../wire/auth.ts";
import { sameBytes } from "../../wire/bytes.ts";
import type { Eid } from "../../wire/eid.ts";
import { IDENTITY_SIZE } from "../../wire/header.ts";
import { formatIp, type Ip, includesIp, ipKey } from "../../wire/ip.ts";
import type { MapNotify, MapRegister } from "../../wire/map-register.ts";
import type { MappingRecord } from "../../wire/record.ts";
import type { Directory, DirectoryWatcher, Target } from "../directory.ts";
import type { Contacts } from "./contacts.ts";
import { type Group, groupAddress } from "./group.ts";
import { addressesIn, allAddressesIn, memberLists } from "./membership.ts";

const FAMILY_RELAYS = 3;

export interface PushOptions {
  /** The underlay carries multicast, so one Map-Register reaches every member. */
  readonly underlay: boolean;
  readonly timing: Timing;
  readonly xtrId: Uint8Array;
}

export interface MemberView {
  readonly address: string;
  readonly state:
    | "self"
    | "member"
    | "unreachable"
    | "seed"
    | "remembered"
    | "heard-of"
    | "map-server"
    | "listed";
  readonly xtrId?: string;
  /** Seconds. */
  readonly expiresIn?: number;
}

/** Works out the targets of Map-Registers from the current members and the contacts. */
export class PushDirectory implements Directory {
  private address: Ip | undefined;
  private readonly watchers: DirectoryWatcher[] = [];
  private readonly alarm: Alarm;
  private targets: { readonly members: Target[]; readonly joins: Target[] } | undefined;
  /** The members that have sent this node their member list. */
  private readonly listReceivedFrom = new Set<string>();

  constructor(
    private readonly context: Pick<Context, "clock" | "random" | "log" | "network">,
    private readonly store: MappingStore,
    private readonly contacts: Contacts,
    private readonly group: Group,
    private readonly options: PushOptions,
  ) {
    group.watch((eid) => {
      this.address = groupAddress(eid);
      this.listReceivedFrom.clear();
      this.changed();
    });
    this.alarm = context.clock.alarm(() => this.requestAnotherList());
    this.alarm.by(context.clock.now() + options.timing.interval);
    store.watch((change) => {
      if (change.origin === "registered" && group.is(change.eid)) this.onMembership(change);
    });
  }

  mapServersFor(eid: Eid): readonly Target[] {
    this.targets ??= this.findTargets();
    return this.group.is(eid) ? this.targets.joins : this.targets.members;
  }

  mapResolversFor(): "self" {
    return "self";
  }

  blockLength(): number {
    return 0;
  }

  watch(watcher: DirectoryWatcher): void {
    this.watchers.push(watcher);
  }

  /** The seeds or this node's RLOCs have changed. */
  refresh(): void {
    this.changed();
  }

  /** The members that this node can reach, itself included. */
  members(): Ip[] {
    return this.entries().flatMap((entry) => this.reachableAddress(entry) ?? []);
  }

  /** How many of the members that this node knows of have registered here. */
  joined(): "none" | "some" | "all" {
    const { contacts } = this;
    const missing = this.nonMembers();
    if (this.otherMembers().length > 0) return missing.length > 0 ? "some" : "all";
    // Without an RLOC no contact can be reached, and all of them count as missing.
    const awaited = this.context.network.rlocs.length > 0 ? missing : contacts.list();
    const isAwaited = (ip: Ip): boolean => contacts.isKnown(ip) || includesIp(contacts.seeds, ip);
    return contacts.lacksSeeds || awaited.some(isAwaited) ? "none" : "all";
  }

  /**
   * Only the first few dual-stack members, in order of xTR-ID, pass Map-Registers on between IPv4 and IPv6.
   * Otherwise each of them would send a copy.
   */
  relaysBetweenFamilies(): boolean {
    const dual = this.entries().filter(({ record }) => addressesIn(record).length > 1);
    const own = dual.find((entry) => this.isSelf(entry));
    return own !== undefined && dual.filter(({ owner }) => owner.key < own.owner.key).length < FAMILY_RELAYS;
  }

  isGroup(address: Ip): boolean {
    return this.address !== undefined && sameBytes(address, this.address);
  }

  isMember(address: Ip): boolean {
    return this.entries().some((entry) => includesIp(allAddressesIn(entry.record), address));
  }

  /**
   * Adds addresses that others list as members to the contacts. Each becomes a member only when it registers.
   */
  hearOf(addresses: readonly Ip[]): void {
    const others = addresses.filter((ip) => !includesIp(this.context.network.rlocs, ip));
    if (others.filter((ip) => this.contacts.heardOf(ip, this.options.timing.timeout)).length > 0)
      this.changed();
  }

  /**
   * If the Map-Register is another node's membership registration, returns the member list for the
   * Map-Notify.
   */
  listFor(register: MapRegister, from: Ip): MappingRecord[] | undefined {
    const [record, second] = register.records;
    if (!record || second || record.ttl === 0 || !this.group.is(record.eid)) return undefined;
    const { network } = this.context;
    if (includesIp(network.rlocs, from)) return undefined;
    const room = network.room(from) - (MAC_OFFSET + register.macLength + IDENTITY_SIZE);
    return memberLists(
      record.eid,
      this.entries().flatMap((entry) => addressesIn(entry.record)),
      room,
    );
  }

  /** Takes the members that an authenticated Map-Notify lists as contacts. */
  onMapNotify({ records }: MapNotify, sender: Target): void {
    const lists = records.filter(({ eid, ttl }) => ttl !== 0 && this.group.is(eid));
    if (lists.length === 0 || sender.group || sender.multicast) return;
    if (!this.listReceivedFrom.has(ipKey(sender.address))) this.changed();
    this.listReceivedFrom.add(ipKey(sender.address));
    this.hearOf(lists.flatMap(addressesIn));
  }

  /** One address of each member, and the contacts that are not members now. */
  knownAddresses(): Ip[] {
    return [...this.entries().map((entry) => this.addressOf(entry)), ...this.nonMembers()];
  }

  list(): MemberView[] {
    const { clock } = this.context;
    const members = this.entries().map((entry): MemberView => {
      const reachable = this.reachableAddress(entry);
      return {
        address: formatIp(this.addressOf(entry)),
        state: this.isSelf(entry) ? "self" : reachable ? "member" : "unreachable",
        xtrId: entry.owner.key,
        expiresIn: Math.ceil((entry.expires - clock.now()) / 1000),
      };
    });
    const others = this.nonMembers().map((ip): MemberView => {
      const learned = this.contacts.isKnown(ip) ? "remembered" : "heard-of";
      return { address: formatIp(ip), state: includesIp(this.contacts.seeds, ip) ? "seed" : learned };
    });
    const byAddress = (a: MemberView, b: MemberView): number =>
      a.address.localeCompare(b.address, "en", { numeric: true });
    return [...members.sort(byAddress), ...others.sort(byAddress)];
  }

  private addressOf(entry: Entry): Ip {
    return this.reachableAddress(entry) ?? addressesIn(entry.record)[0] ?? entry.source ?? new Uint8Array(4);
  }

  private entries(): readonly Entry[] {
    return (this.group.eid && this.store.get("registered", this.group.eid)?.entries) ?? [];
  }

  private isSelf(entry: Entry): boolean {
    const xtrId = entry.owner.identity?.xtrId;
    // Just after this node's address has changed, its own entry still has the former one.
    if (xtrId && sameBytes(xtrId, this.options.xtrId)) return true;
    return addressesIn(entry.record).some((ip) => includesIp(this.context.network.rlocs, ip));
  }

  private reachableAddress(entry: Entry): Ip | undefined {
    const { network } = this.context;
    return this.isSelf(entry)
      ? network.rlocs[0]
      : addressesIn(entry.record).find((ip) => network.canReach(ip));
  }

  /** Contacts that are not members now. */
  private nonMembers(): Ip[] {
    const { network } = this.context;
    const taken = new Set(
      [...network.rlocs, ...this.entries().flatMap((entry) => allAddressesIn(entry.record))].map(ipKey),
    );
    return this.contacts.list().filter((ip) => !taken.has(ipKey(ip)) && network.canReach(ip));
  }

  private otherMembers(): Target[] {
    // A member that lost its state directory is here twice until its old xTR-ID expires.
    const members = new Map<string, Target>();
    for (const entry of this.entries()) {
      const address = this.isSelf(entry) ? undefined : this.reachableAddress(entry);
      if (address) members.set(ipKey(address), { address });
    }
    return [...members.values()];
  }

  private findTargets(): { members: Target[]; joins: Target[] } {
    const { address: group } = this;
    const direct = (address: Ip): Target => ({ address });
    const multicast = group && this.options.underlay ? [{ address: group, multicast: true }] : [];
    // This node's own copy is addressed to the group like the others. The node may be in several groups, and
    // the address tells it which one is meant.
    const self = this.context.network.rlocs.slice(0, 1).map((address) => ({ address, group }));
    const others = this.otherMembers().map((member) => ({ ...member, group }));
    const joins = others.map((target) =>
      this.listReceivedFrom.has(ipKey(target.address)) ? target : { ...target, group: undefined },
    );
    return {
      members: [...self, ...multicast, ...others],
      joins: [...self, ...this.nonMembers().map(direct), ...multicast, ...joins],
    };
  }

  private onMembership({ before, after, expired }: Change): void {
    const entry = after ?? before;
    if (!entry || this.isSelf(entry)) return;
    const address = this.reachableAddress(entry);
    if (!address) {
      const addresses = addressesIn(entry.record).map(formatIp).join(" ");
      if (after)
        this.context.log.warn({ addresses }, "a member has no address in a family that this node has");
      return;
    }
    if (before) this.listReceivedFrom.delete(ipKey(address));
    const fields = { member: formatIp(address), group: this.group.name };
    if (after) {
      const former = before && this.reachableAddress(before);
      const moved = former && !sameBytes(former, address);
      if (moved) this.contacts.forget(former);
      this.contacts.joined(address, { identity: entry.owner.key, addresses: allAddressesIn(entry.record) });
      this.context.log.info(fields, moved ? "member moved" : before ? "member restarted" : "member joined");
      for (const watcher of this.watchers) watcher.restarted(address);
    } else if (!this.isMember(address)) {
      if (expired) this.contacts.wentSilent(address);
      else this.contacts.left(allAddressesIn(entry.record));
      this.context.log.info(fields, expired ? "member timed out" : "member left");
    }
    this.changed();
  }

  /** Asks a random member for its list again, in case a part of an earlier list was lost. */
  private requestAnotherList(): void {
    const members = this.otherMembers();
    const present = new Set(members.map(({ address }) => ipKey(address)));
    for (const key of this.listReceivedFrom) if (!present.has(key)) this.listReceivedFrom.delete(key);
    const chosen = members[this.context.random.u32() % members.length];
    if (chosen) this.listReceivedFrom.delete(ipKey(chosen.address));
    this.changed();
    this.alarm.by(this.context.clock.now() + this.options.timing.interval);
  }

  private changed(): void {
    this.targets = undefined;
    for (const watcher of this.watchers) watcher.changed();
  }
}
