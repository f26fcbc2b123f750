import type { Clock } from "../host/host.ts";
import { PrefixTable } from "../store/prefix-table.ts";
import { type Eid, ipEid } from "../wire/eid.ts";
import { type Ip, includesIp } from "../wire/ip.ts";

/** How long a silent server is passed over before it gets another turn. */
const SKIP_TIME = 30_000;
/**
 * A server is forgotten if it has not been a candidate for this long. It has either left the sets or the
 * group, or is needed so rarely that its place in the rotation does not matter.
 */
const FORGET_AFTER = 10 * 60_000;

interface ServerState {
  readonly key: Eid;
  lastOffered: number;
  lastTurn: number;
  skipUntil: number;
}

/** Round robin among Map-Resolvers, passing over those that were silent (RFC 9962 §5.1). */
export class Rotation {
  private readonly states = new PrefixTable<ServerState>();
  private turn = 0;
  private nextSweep = 0;

  constructor(private readonly clock: Clock) {}

  /** How many servers it remembers. */
  get size(): number {
    return [...this.states.values()].length;
  }

  /** The server whose turn it is, leaving out `tried`. A silent one is picked only if no other is left. */
  pick(servers: readonly Ip[], tried: readonly Ip[]): Ip | undefined {
    const now = this.clock.now();
    let best: Ip | undefined;
    let bestRank = Number.POSITIVE_INFINITY;
    for (const server of servers) {
      const { lastTurn, skipUntil } = this.stateOf(server, now);
      const rank = skipUntil > now ? lastTurn + this.turn + 1 : lastTurn;
      if (rank >= bestRank || includesIp(tried, server)) continue;
      best = server;
      bestRank = rank;
    }
    if (best) this.stateOf(best, now).lastTurn = ++this.turn;
    return best;
  }

  answered(server: Ip): void {
    const state = this.states.get(ipEid(0, server));
    if (state) state.skipUntil = 0;
  }

  silent(server: Ip): void {
    const now = this.clock.now();
    this.stateOf(server, now).skipUntil = now + SKIP_TIME;
  }

  private stateOf(server: Ip, now: number): ServerState {
    const key = ipEid(0, server);
    const state = this.states.get(key) ?? this.admit(key, now);
    state.lastOffered = now;
    return state;
  }

  /** Adds a server, and removes old ones. The table grows only here, so it needs no timer to clean it. */
  private admit(key: Eid, now: number): ServerState {
    if (now >= this.nextSweep) {
      this.nextSweep = now + FORGET_AFTER;
      for (const old of [...this.states.values()])
        if (now - old.lastOffered >= FORGET_AFTER) this.states.delete(old.key);
    }
    const state = { key, lastOffered: now, lastTurn: 0, skipUntil: 0 };
    this.states.set(key, state);
    return state;
  }
}
