import type { Context } from "../../host/context.ts";
import type { Disk } from "../../host/host.ts";
import { fileNamePart, LazyFile } from "../../store/lazy-file.ts";
import { formatIp, type Ip, ipKey, isAddressList, parseIp } from "../../wire/ip.ts";

/** How long the node keeps trying to contact a member that went silent. */
const SILENT_LIFETIME = 7 * 24 * 3_600_000;
const MAX_CONTACTS = 4096;
/** How long after a start the node tries to contact the members that had left. */
const DEPARTED_LIFETIME = 10_000;
const MAX_DEPARTED = 256;

/** A router with all its addresses. */
export interface Router {
  readonly identity: string;
  readonly addresses: readonly Ip[];
}

/** What the file `contacts-GROUP` adds to the list of members. */
interface Details {
  /** The members with several addresses, by the one in that list. */
  readonly routers: readonly { address: string; identity: string; addresses: string[] }[];
  readonly departed: readonly string[];
}

function isDetails(data: unknown): data is Details {
  const { routers, departed } = (data ?? {}) as Partial<Details>;
  const isRouter = (router: Details["routers"][number] | null): boolean =>
    typeof router?.identity === "string" &&
    isAddressList([router.address]) &&
    isAddressList(router.addresses);
  return Array.isArray(routers) && routers.every(isRouter) && isAddressList(departed);
}

interface Contact {
  readonly address: Ip;
  readonly until: number;
  /** It has been a member, and so is kept on disk. */
  readonly known: boolean;
}

/**
 * The addresses at which the group may be found: seeds, past and present members, and addresses that others
 * list.
 */
export class Contacts {
  seeds: readonly Ip[] = [];
  /** A seed is given by a DNS name, and its address is not known. */
  lacksSeeds = false;
  private readonly learned = new Map<string, Contact>();
  private readonly routers = new Map<string, Router & { readonly address: Ip }>();
  /**
   * Members that have left, oldest first. One may start again while this node is down, and its attempts to
   * contact this node then become ever rarer. So this node contacts them when it starts.
   */
  private readonly departed = new Map<string, Ip>();
  private readonly details: LazyFile<Details>;
  private readonly name: string;

  constructor(
    private readonly context: Pick<Context, "clock" | "peers" | "log">,
    private readonly disk: Disk,
    group: string,
  ) {
    this.name = fileNamePart(group);
    this.details = new LazyFile({ ...context, disk }, `contacts-${this.name}`, () => this.describe());
    const { routers = [], departed = [] } = this.details.read(isDetails) ?? {};
    for (const address of departed.map(parseIp)) {
      this.departed.set(ipKey(address), address);
      this.set(address, DEPARTED_LIFETIME, false);
    }
    for (const text of disk.read(`members-${this.name}`, isAddressList) ?? [])
      this.set(parseIp(text), SILENT_LIFETIME, true);
    for (const { address, identity, addresses } of routers)
      if (this.isKnown(parseIp(address)))
        this.identify(parseIp(address), { identity, addresses: addresses.map(parseIp) });
  }

  list(): Ip[] {
    const now = this.context.clock.now();
    for (const contact of this.learned.values()) if (contact.until <= now) this.forget(contact.address);
    const all = [...this.seeds, ...[...this.learned.values()].map(({ address }) => address)];
    return [...new Map(all.map((ip) => [ipKey(ip), ip])).values()];
  }

  isKnown(address: Ip): boolean {
    return this.learned.get(ipKey(address))?.known ?? false;
  }

  /** Another member lists this address. Returns whether it was unknown until now. */
  heardOf(address: Ip, lifetime: number): boolean {
    const contact = this.learned.get(ipKey(address));
    if (!contact?.known) this.set(address, lifetime, false);
    return !contact;
  }

  joined(address: Ip, router?: Router): void {
    const known = this.isKnown(address);
    this.set(address, Number.POSITIVE_INFINITY, true);
    if (!known) this.save();
    if (router) this.identify(address, router);
    if (this.departed.delete(ipKey(address))) this.details.save(0);
  }

  /** A member has withdrawn its membership. */
  left(addresses: readonly Ip[]): void {
    for (const address of addresses) {
      if (this.isKnown(address)) this.departed.set(ipKey(address), address);
      this.forget(address);
    }
    for (const key of this.departed.keys()) if (this.departed.size > MAX_DEPARTED) this.departed.delete(key);
    this.details.save(0);
  }

  /**
   * The member may be dead or only cut off. The node keeps contacting it, so that the two sides of a
   * partition find each other again.
   */
  wentSilent(address: Ip): void {
    this.set(address, SILENT_LIFETIME, true);
  }

  forget(address: Ip): void {
    if (this.isKnown(address)) this.save();
    this.learned.delete(ipKey(address));
    this.identify(address, undefined);
  }

  private identify(address: Ip, router: Router | undefined): void {
    const { peers } = this.context;
    const former = this.routers.get(ipKey(address));
    if (former) peers.identify(`${this.name} ${former.identity}`, []);
    this.routers.delete(ipKey(address));
    if (router && router.addresses.length > 1) {
      this.routers.set(ipKey(address), { ...router, address });
      peers.identify(`${this.name} ${router.identity}`, router.addresses);
    }
    if (former || this.routers.has(ipKey(address))) this.details.save(0);
  }

  private set(address: Ip, lifetime: number, known: boolean): void {
    if (this.learned.size >= MAX_CONTACTS && !this.learned.has(ipKey(address))) return;
    this.learned.set(ipKey(address), { address, until: this.context.clock.now() + lifetime, known });
  }

  private describe(): Details {
    return {
      routers: [...this.routers.values()].map(({ address, identity, addresses }) => ({
        address: formatIp(address),
        identity,
        addresses: addresses.map(formatIp),
      })),
      departed: [...this.departed.values()].map(formatIp),
    };
  }

  private save(): void {
    this.disk.write(`members-${this.name}`, () =>
      [...this.learned.values()].filter(({ known }) => known).map(({ address }) => formatIp(address)),
    );
  }
}
