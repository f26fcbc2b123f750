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
  /** Map-Servers in each set. If it is undefined, existing sets keep their size. */
  readonly copies: number | undefined;
}

/** Assigns the servers to sets round-robin, until each set has `copies` and each server is in a set. */
export function assignRoundRobin<T>(servers: readonly T[], modulus: number, copies: number): T[][] {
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

/** The sets while they are being revised, and each server's load: the number of sets that it is in. */
class Assignment {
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

  /**
   * Removes the servers with the highest load, but never removes a server from the only set that it is in.
   */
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
    return assignRoundRobin(servers, modulus, size).map((set) => set.flat());

  const surplus = existing.slice(modulus);
  const assignment = new Assignment(
    servers,
    Array.from({ length: modulus }, (_, index) => existing[index] ?? []),
  );
  const added = assignment.drafts.filter(({ before }) => before.length === 0);
  const kept = assignment.drafts.filter(({ before }) => before.length > 0);
  const abandoned = new Set(kept.filter(({ members }) => members.size === 0));
  if (copies) for (const draft of kept) assignment.trim(draft, copies);
  for (const draft of [...added, ...abandoned]) assignment.fill(draft, size);
  if (copies) for (const draft of kept) assignment.fill(draft, copies);

  // A server that is in no set yet joins the smallest new set. If there is no new set, it joins the smallest
  // existing sets, as many as the average server is in.
  const places = assignment.drafts.reduce((total, { members }) => total + members.size, 0);
  const share = Math.max(1, Math.floor(places / servers.length));
  for (const server of servers) {
    if (assignment.load(server) > 0 || surplus.some((set) => isIn(server, set))) continue;
    for (const draft of added.length > 0 ? smallest(added, 1) : smallest(kept, share))
      assignment.add(draft, server);
  }

  const addressesOf = (draft: Draft): Ip[] => [
    ...(abandoned.has(draft) ? draft.before : []),
    ...servers.filter((server) => draft.members.has(server)).flat(),
  ];
  return [...assignment.drafts.map(addressesOf), ...surplus];
}
