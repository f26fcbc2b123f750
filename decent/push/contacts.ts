import type { Clock, Disk } from "../../host/host.ts";
import { formatIp, type Ip, ipKey, isAddressList, parseIp } from "../../wire/ip.ts";

/** How long a member that went silent is still called on. */
const REMEMBER = 7 * 24 * 3_600_000;
const MAX_CONTACTS = 4096;

interface Contact {
  readonly address: Ip;
  readonly until: number;
  /** It has been a member, and so is kept on disk. */
  readonly known: boolean;
}

/** The addresses at which the group may be found: seeds, past and present members, and hearsay. */
export class Contacts {
  private readonly learned = new Map<string, Contact>();
  private readonly file: string;

  constructor(
    private readonly clock: Clock,
    private readonly disk: Disk,
    group: string,
    public seeds: readonly Ip[],
  ) {
    this.file = `members-${group.replace(/[^\w.-]+/g, "_")}`;
    for (const text of disk.read(this.file, isAddressList) ?? []) this.set(parseIp(text), REMEMBER, true);
  }

  list(): Ip[] {
    const now = this.clock.now();
    for (const contact of this.learned.values()) if (contact.until <= now) this.forget(contact.address);
    const all = [...this.seeds, ...[...this.learned.values()].map(({ address }) => address)];
    return [...new Map(all.map((ip) => [ipKey(ip), ip])).values()];
  }

  isKnown(address: Ip): boolean {
    return this.learned.get(ipKey(address))?.known ?? false;
  }

  /** Another member lists this address. Returns whether it is news. */
  heardOf(address: Ip, lifetime: number): boolean {
    const contact = this.learned.get(ipKey(address));
    if (!contact?.known) this.set(address, lifetime, false);
    return !contact;
  }

  joined(address: Ip): void {
    const known = this.isKnown(address);
    this.set(address, Number.POSITIVE_INFINITY, true);
    if (!known) this.save();
  }

  /** It may be dead or only cut off, so calling on it is what heals a partition. */
  wentSilent(address: Ip): void {
    this.set(address, REMEMBER, true);
  }

  forget(address: Ip): void {
    if (this.isKnown(address)) this.save();
    this.learned.delete(ipKey(address));
  }

  private set(address: Ip, lifetime: number, known: boolean): void {
    if (this.learned.size >= MAX_CONTACTS && !this.learned.has(ipKey(address))) return;
    this.learned.set(ipKey(address), { address, until: this.clock.now() + lifetime, known });
  }

  private save(): void {
    this.disk.write(this.file, () =>
      [...this.learned.values()].filter(({ known }) => known).map(({ address }) => formatIp(address)),
    );
  }
}
