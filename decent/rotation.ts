import type { Clock } from "../host/host.ts";
import { PrefixTable } from "../store/prefix-table.ts";
import { ipEid } from "../wire/eid.ts";
import { type Ip, includesIp } from "../wire/ip.ts";

/** How long a silent server is passed over before it gets another turn. */
const SUSPICION = 30_000;

interface Standing {
  lastTurn: number;
  suspectUntil: number;
}

/** Round robin among Map-Resolvers, passing over those that were silent (RFC 9962 §5.1). */
export class Rotation {
  private readonly standings = new PrefixTable<Standing>();
  private turn = 0;

  constructor(private readonly clock: Clock) {}

  /** The server whose turn it is, leaving out `tried`. A silent one only where no other is left. */
  pick(servers: readonly Ip[], tried: readonly Ip[]): Ip | undefined {
    const now = this.clock.now();
    let best: Ip | undefined;
    let bestRank = Number.POSITIVE_INFINITY;
    for (const server of servers) {
      const { lastTurn, suspectUntil } = this.standingOf(server);
      const rank = suspectUntil > now ? lastTurn + this.turn + 1 : lastTurn;
      if (rank >= bestRank || includesIp(tried, server)) continue;
      best = server;
      bestRank = rank;
    }
    if (best) this.standingOf(best).lastTurn = ++this.turn;
    return best;
  }

  answered(server: Ip): void {
    const standing = this.standings.get(ipEid(0, server));
    if (standing) standing.suspectUntil = 0;
  }

  silent(server: Ip): void {
    this.standingOf(server).suspectUntil = this.clock.now() + SUSPICION;
  }

  private standingOf(server: Ip): Standing {
    const key = ipEid(0, server);
    const known = this.standings.get(key);
    if (known) return known;
    const standing = { lastTurn: 0, suspectUntil: 0 };
    this.standings.set(key, standing);
    return standing;
  }
}
