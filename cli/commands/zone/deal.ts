/** Decides which Map-Servers are in which set. */
import { type Ip, includesIp } from "../../../wire/ip.ts";

/** The addresses of one Map-Server. */
export type Server = readonly Ip[];

/** The addresses of each set, by its index. A set that does not exist has none. */
export type Sets = readonly (readonly Ip[])[];

export const DEFAULT_COPIES = 2;

export interface Wanted {
  readonly servers: readonly Server[];
  readonly modulus: number;
  /** Undefined leaves the sets that exist at their size. */
  readonly copies: number | undefined;
}

/** Deals the servers out in turn until each set has `copies` and each server has a set. */
export function dealServers<T>(servers: readonly T[], modulus: number, copies: number): T[][] {
  const each = Math.min(Math.max(copies, Math.ceil(servers.length / modulus)), servers.length);
  return Array.from({ length: modulus }, (_, index) =>
    servers.filter(
      (_server, position) => (position + (servers.length - 1) * index * each) % servers.length < each,
    ),
  );
}

export function isIn(server: Server, addresses: readonly Ip[]): boolean {
  return server.some((ip) => includesIp(addresses, ip));
}

interface Draft {
  readonly before: readonly Ip[];
  readonly members: Set<Server>;
}

/** Sets in the making, and how many of them each server is in. */
class Deal {
  readonly drafts: readonly Draft[];
  private readonly loads: Map<Server, number>;

  constructor(
    private readonly servers: readonly Server[],
    sets: Sets,
  ) {
    this.loads = new Map(servers.map((server) => [server, 0]));
    this.drafts = sets.map((before) => ({ before, members: new Set() }));
    for (const draft of this.drafts)
      for (const server of servers) if (isIn(server, draft.before)) this.add(draft, server);
  }

  load(server: Server): number {
    return this.loads.get(server) ?? 0;
  }

  add({ members }: Draft, server: Server): void {
    members.add(server);
    this.loads.set(server, this.load(server) + 1);
  }

  /** Adds the least busy servers. */
  fill(draft: Draft, size: number): void {
    for (const server of this.byLoad(this.servers))
      if (draft.members.size < size && !draft.members.has(server)) this.add(draft, server);
  }

  /** Removes the busiest servers, but none from its only set. */
  trim({ members }: Draft, size: number): void {
    for (const server of this.byLoad([...members]).reverse()) {
      if (members.size <= size || this.load(server) === 1) return;
      members.delete(server);
      this.loads.set(server, this.load(server) - 1);
    }
  }

  private byLoad(servers: readonly Server[]): Server[] {
    return servers.toSorted((a, b) => this.load(a) - this.load(b));
  }
}

function smallest(drafts: readonly Draft[], count: number): Draft[] {
  return drafts.toSorted((a, b) => a.members.size - b.members.size).slice(0, count);
}

/**
 * Changes the sets that exist as little as possible, since a server that is new to a set has none of its
 * registrations. Every set keeps at least one of its servers, and those past the modulus stay as they are.
 */
export function reviseSets(existing: Sets, { servers, modulus, copies }: Wanted): Sets {
  const size = copies ?? DEFAULT_COPIES;
  if (existing.every((set) => set.length === 0))
    return dealServers(servers, modulus, size).map((set) => set.flat());

  const surplus = existing.slice(modulus);
  const deal = new Deal(
    servers,
    Array.from({ length: modulus }, (_, index) => existing[index] ?? []),
  );
  const added = deal.drafts.filter(({ before }) => before.length === 0);
  const kept = deal.drafts.filter(({ before }) => before.length > 0);
  const abandoned = new Set(kept.filter(({ members }) => members.size === 0));
  if (copies) for (const draft of kept) deal.trim(draft, copies);
  for (const draft of [...added, ...abandoned]) deal.fill(draft, size);
  if (copies) for (const draft of kept) deal.fill(draft, copies);

  // A server that has no set yet joins a new one, or else its share of those that exist.
  const places = deal.drafts.reduce((total, { members }) => total + members.size, 0);
  const share = Math.max(1, Math.floor(places / servers.length));
  for (const server of servers) {
    if (deal.load(server) > 0 || surplus.some((set) => isIn(server, set))) continue;
    for (const draft of added.length > 0 ? smallest(added, 1) : smallest(kept, share))
      deal.add(draft, server);
  }

  const addressesOf = (draft: Draft): Ip[] => [
    ...(abandoned.has(draft) ? draft.before : []),
    ...servers.filter((server) => draft.members.has(server)).flat(),
  ];
  return [...deal.drafts.map(addressesOf), ...surplus];
}
