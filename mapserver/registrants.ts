/**
 * The routers that register here, remembered across a restart. Registrations themselves are not kept,
 * so this is how a Map-Server that has just started knows what it lacks, and whom to ask for it.
 */

import { bytesToHex, hexToBytes } from "@noble/hashes/utils.js";
import type { Context } from "../host/context.ts";
import type { Disk } from "../host/host.ts";
import { fileNamePart, LazyFile } from "../store/lazy-file.ts";
import { addressesOf, type Change, type Entry } from "../store/mapping.ts";
import type { Owner } from "../store/owner.ts";
import { parseOwner, sameOwner } from "../store/owner.ts";
import type { MappingStore } from "../store/store.ts";
import { Reader, WireError, Writer } from "../wire/bytes.ts";
import { type Eid, isGroupEid, sameEid } from "../wire/eid.ts";
import { maskLengthOf, readEid, writeEid } from "../wire/eid-codec.ts";
import { randomNonce } from "../wire/header.ts";
import {
  CONTROL_PORT,
  formatIp,
  type Ip,
  includesIp,
  isAddressList,
  parseIp,
  TextError,
} from "../wire/ip.ts";
import type { MappingRecord } from "../wire/record.ts";
import { reminder } from "../wire/reminder.ts";
import { hasDecentSiteId } from "../wire/site-id.ts";
import type { Notifier } from "./notifier.ts";
import type { Sites } from "./sites.ts";

const MAX_ROUTERS = 4096;
const MAX_PREFIXES = 64;
/** Longer EIDs, which are names, are not listed, since they could make the file too large to read. */
const MAX_EID_SIZE = 32;
const MAX_ADDRESSES = 4;
/** Between two writes of the file: for a new router, and for any other change. */
const [SHORT_PAUSE, LONG_PAUSE] = [1000, 10_000];

/** What a router had registered when this node last ran. */
export interface FormerRegistrant {
  readonly owner: Owner;
  readonly prefixes: readonly Eid[];
  /** It had more than are listed. */
  readonly more: boolean;
}

interface Router extends Pick<Registrant, "owner" | "addresses"> {
  /** It sends its Map-Registers to this node itself. */
  readonly direct: boolean;
}

interface Registrant {
  readonly owner: Owner;
  /** Empty for a router of another implementation, which cannot be asked to register again. */
  addresses: readonly Ip[];
  /** One EID that it has registered. A reminder names this EID, and is signed with the key of its site. */
  sample: Eid;
  readonly prefixes: Eid[];
  count: number;
  former?: FormerRegistrant | undefined;
  /** Stops the reminder that it is being sent. */
  cancel?: (() => void) | undefined;
}

/** EIDs are in hex, as a mask length and an address in their wire form. */
interface Saved {
  readonly owner: string;
  readonly addresses: readonly string[];
  readonly sample: string;
  readonly prefixes: readonly string[];
  readonly more: boolean;
}

const writer = new Writer(new Uint8Array(512));

function toHex(eid: Eid): string {
  writer.reset().u8(maskLengthOf(eid));
  writeEid(writer, eid);
  return bytesToHex(writer.toBytes());
}

function fromHex(text: string): Eid {
  const reader = new Reader(hexToBytes(text));
  return readEid(reader, reader.u8());
}

function parses(text: unknown, parse: (text: string) => object): boolean {
  try {
    return typeof text === "string" && Boolean(parse(text));
  } catch (error) {
    if (error instanceof WireError || error instanceof TextError) return false;
    throw error;
  }
}

function isEid(text: string): boolean {
  return /^([\da-f]{2})+$/.test(text) && parses(text, fromHex);
}

function isSaved(data: unknown): data is Saved[] {
  const isOne = (each: Saved | null): boolean =>
    each !== null &&
    parses(each.owner, parseOwner) &&
    isAddressList(each.addresses) &&
    Array.isArray(each.prefixes) &&
    [each.sample, ...each.prefixes].every(isEid);
  return Array.isArray(data) && data.every(isOne);
}

export class Registrants {
  /** Absent where there was no file. */
  readonly former: readonly FormerRegistrant[] | undefined;
  private readonly all = new Map<string, Registrant>();
  private readonly file: LazyFile<Saved[]>;

  constructor(
    private readonly context: Pick<Context, "clock" | "random" | "network" | "log">,
    private readonly parts: { disk: Disk; store: MappingStore; sites: Sites; notifier: Notifier },
    system: string,
  ) {
    const name = `registrants-${fileNamePart(system)}`;
    this.file = new LazyFile({ clock: context.clock, log: context.log, disk: parts.disk }, name, () =>
      this.snapshot(),
    );
    this.former = this.file.read(isSaved)?.map(({ owner: key, addresses, sample, prefixes, more }) => {
      const owner = parseOwner(key);
      const former = { owner, prefixes: prefixes.map(fromHex), more };
      const place = { addresses: addresses.map(parseIp), sample: fromHex(sample) };
      this.all.set(owner.key, { owner, ...place, prefixes: [], count: 0, former });
      return former;
    });
    if (!this.former) parts.disk.write(name, () => this.snapshot());
    parts.store.watch((change) => change.origin === "registered" && this.onChange(change));
  }

  /**
   * Sends the `chosen` routers a reminder (wire/reminder.ts), which asks them to register again at once.
   * With `movedTo`, a second one tells them this node's new addresses.
   */
  remind(chosen: (router: Router) => boolean, movedTo: readonly Ip[] = []): void {
    for (const registrant of this.all.values()) {
      const { owner, addresses, prefixes, sample } = registrant;
      const entries = this.parts.store.get("registered", prefixes[0] ?? sample)?.entries ?? [];
      const direct = entries.some((entry) => sameOwner(entry.owner, owner) && entry.direct);
      if (addresses.length === 0 || !chosen({ owner, addresses, direct })) continue;
      registrant.cancel?.();
      const cancels = [...(direct && movedTo.length > 0 ? [movedTo] : []), []].map((locators) =>
        this.send(reminder(sample, false, locators), addresses),
      );
      registrant.cancel = () => {
        for (const cancel of cancels) cancel?.();
      };
    }
  }

  /** Asks other Map-Servers to remind their routers, some of which this one may not know of. */
  remindThrough(servers: readonly Ip[]): void {
    const site = this.parts.sites.all.find(({ membership }) => !membership);
    for (const prefix of site?.prefixes.slice(0, 1) ?? [])
      for (const server of servers) this.send(reminder(prefix, true), [server]);
  }

  /** Stops waiting for the prefixes that the router had registered before this node started. */
  settle(owner: Owner): void {
    const registrant = this.all.get(owner.key);
    if (!registrant?.former) return;
    registrant.former = undefined;
    if (registrant.count === 0) this.all.delete(owner.key);
    this.file.save(LONG_PAUSE);
  }

  stop(): void {
    this.file.flush();
  }

  /** Returns the function that stops trying. */
  private send(record: MappingRecord, addresses: readonly Ip[]): (() => void) | undefined {
    const { random } = this.context;
    const site = this.parts.sites.ownerOf(record.eid);
    const nonce = randomNonce(random);
    const to = addresses.map((ip) => ({ ip, port: CONTROL_PORT }));
    return site && this.parts.notifier.send({ nonce, records: [record], signing: site.signing, to });
  }

  private onChange({ eid, before, after, expired }: Change): void {
    const registrant = this.all.get((after ?? before)?.owner.key ?? "") ?? (after && this.admit(after));
    if (!registrant || this.parts.sites.ownerOf(eid)?.membership) return;
    const { prefixes } = registrant;
    if (after && (before || prefixes.length < MAX_PREFIXES)) {
      // A multicast group's record lists only one of the router's addresses, so it does not replace known
      // ones.
      if (hasDecentSiteId(after.owner.identity) && (!isGroupEid(eid) || registrant.addresses.length === 0))
        registrant.addresses = addressesOf(after).slice(0, MAX_ADDRESSES);
      registrant.sample = eid;
    }
    if (after && !before) {
      registrant.count++;
      if (prefixes.length < MAX_PREFIXES && eid.bytes.length <= MAX_EID_SIZE) prefixes.push(eid);
    }
    if (!after) {
      const index = prefixes.findIndex((each) => sameEid(each, eid));
      if (index >= 0) prefixes.splice(index, 1);
      registrant.count = Math.max(registrant.count - 1, 0);
      // A router that has withdrawn its EIDs is kept. It may be restarting, and must then still be reminded
      // if this node restarts too.
      if (registrant.count === 0 && !registrant.former && (expired || registrant.addresses.length === 0))
        this.all.delete(registrant.owner.key);
    }
    if (registrant.count <= MAX_PREFIXES + 1) this.file.save(LONG_PAUSE);
  }

  private admit({ owner, source, record: { eid } }: Entry): Registrant | undefined {
    if (source && includesIp(this.context.network.rlocs, source)) return undefined;
    if (this.parts.sites.ownerOf(eid)?.membership) return undefined;
    if (this.all.size >= MAX_ROUTERS) {
      // Only the oldest is looked at, and then goes to the back, so that a full table costs no search.
      const [oldest] = this.all.values();
      if (oldest && this.all.delete(oldest.owner.key) && oldest.count > 0)
        this.all.set(oldest.owner.key, oldest);
      if (this.all.size >= MAX_ROUTERS) return undefined;
    }
    const registrant = { owner, addresses: [], sample: eid, prefixes: [], count: 0 };
    this.all.set(owner.key, registrant);
    this.file.save(SHORT_PAUSE);
    return registrant;
  }

  private snapshot(): Saved[] {
    return [...this.all.values()].map(({ owner, addresses, sample, prefixes, count, former }) => {
      const listed = [...new Set([...prefixes, ...(former?.prefixes ?? [])].map(toHex))];
      return {
        owner: owner.key,
        addresses: addresses.map(formatIp),
        sample: toHex(sample),
        prefixes: listed.slice(0, MAX_PREFIXES),
        more: count > prefixes.length || listed.length > MAX_PREFIXES || former?.more === true,
      };
    });
  }
}
