import type { Clock } from "../host/host.ts";
import { PrefixTable } from "../store/prefix-table.ts";
import { type Eid, ipEid } from "../wire/eid.ts";
import { type Ip, includesIp } from "../wire/ip.ts";

/** How long a silent server is passed over before it gets another turn. */
const SUSPICION = 30_000;
/** A server that is not offered for this long has left the sets or the group, or will not miss its turn. */
const MEMORY = 10 * 60_000;

interface Standing {
  readonly key: Eid;
  lastOffered: number;
  lastTurn: number;
  suspectUntil: number;
}

/** Round robin among Map-Resolvers, passing over those that were silent (RFC 9962 §5.1). */
export class Rotation {
  private readonly standings = new PrefixTable<Standing>();
  private turn = 0;
  private nextSweep = 0;

  constructor(private readonly clock: Clock) {}

  /** How many servers it remembers. */
  get size(): number {
    return [...this.standings.values()].length;
  }

  /** The server whose turn it is, leaving out `tried`. A silent one only where no other is left. */
  pick(servers: readonly Ip[], tried: readonly Ip[]): Ip | undefined {
    const now = this.clock.now();
    let best: Ip | undefined;
    let bestRank = Number.POSITIVE_INFINITY;
    for (const server of servers) {
      const { lastTurn, suspectUntil } = this.standingOf(server, now);
      const rank = suspectUntil > now ? lastTurn + this.turn + 1 : lastTurn;
      if (rank >= bestRank || includesIp(tried, server)) continue;
      best = server;
      bestRank = rank;
    }
    if (best) this.standingOf(best, now).lastTurn = ++this.turn;
    return best;
  }

  answered(server: Ip): void {
    const standing = this.standings.get(ipEid(0, server));
    if (standing) standing.suspectUntil = 0;
  }

  silent(server: Ip): void {
    const now = this.clock.now();
    this.standingOf(server, now).suspectUntil = now + SUSPICION;
  }

  private standingOf(server: Ip, now: number): Standing {
    const key = ipEid(0, server);
    const standing = this.standings.get(key) ?? this.admit(key, now);
    standing.lastOffered = now;
    return standing;
  }

  /** Only a new server makes the table grow, so that is when the old ones go, and no timer is needed. */
  private admit(key: Eid, now: number): Standing {
    if (now >= this.nextSweep) {
      this.nextSweep = now + MEMORY;
      for (const old of [...this.standings.values()])
        if (now - old.lastOffered >= MEMORY) this.standings.delete(old.key);
    }
    const standing = { key, lastOffered: now, lastTurn: 0, suspectUntil: 0 };
    this.standings.set(key, standing);
    return standing;
  }
}
