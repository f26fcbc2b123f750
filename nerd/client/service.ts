/** Runs a node's `nerd` block. Loaded only where there is one. */

import { join } from "node:path";
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import type { Loaded } from "../../config/load.ts";
import type { NerdConfig, NerdDatabaseConfig } from "../../config/nerd.ts";
import type { Prepared, Reloadable } from "../../config/reloadable.ts";
import { errorMessage } from "../../host/errors.ts";
import type { Log } from "../../host/host.ts";
import type { NerdCopies, NerdMatch } from "../../host/nerd-copies.ts";
import type { Listener } from "../../host/system/http-listener.ts";
import type { KnownTime } from "../../host/system/known-time.ts";
import type { Eid } from "../../wire/eid.ts";
import type { MappingRecord } from "../../wire/record.ts";
import { serveDatabases } from "../authority/server.ts";
import { Revoked, Trust, Unanchored } from "../format/trust.ts";
import { Copy } from "./copy.ts";
import { bestMatch, type Conflict, Database, findConflicts } from "./databases.ts";
import { Follower } from "./follower.ts";

/** After a round in which no source served. It doubles, up to the poll interval. */
const FIRST_RETRY = 1000;

interface Member {
  /** Shared with the copy and the follower, and changed in place by a reload. */
  readonly config: NerdDatabaseConfig;
  /** Ends the wait for the next round. */
  wake: AbortController;
  readonly database: Database;
  readonly copy: Copy;
  readonly follower: Follower;
  /** What is wrong with the stored copy, and with the anchor or CRL file. */
  damage?: string | undefined;
  distrust?: string | undefined;
  /** When a source last confirmed the version, on the monotonic clock. */
  checked?: number;
}

function inSeconds(duration: number | undefined): number | undefined {
  return duration === undefined ? undefined : Math.floor(duration / 1000);
}

export class NerdService implements NerdCopies, Reloadable {
  private readonly members: Member[] = [];
  private readonly databases: Database[] = [];
  private readonly stopping = new AbortController();
  private conflicts: readonly Conflict[] = [];
  private comparing: Promise<void> = Promise.resolve();
  private running: Promise<unknown> = Promise.resolve();
  private server: Listener | undefined;

  constructor(
    private readonly log: Log,
    private readonly knownTime: KnownTime,
  ) {
    // What was refused for its dates may pass now.
    knownTime.onStep(() => {
      for (const { wake } of this.members) wake.abort();
    });
  }

  /** Puts what cannot be had among the errors of the configuration. */
  async open({ config: { stateDir }, source }: Loaded, { databases, serve }: NerdConfig): Promise<void> {
    const { log, knownTime } = this;
    const host = { log, knownTime, pause: this.pause.bind(this), signal: this.stopping.signal };
    for (const [index, config] of databases.entries()) {
      try {
        const database = new Database(config.name, config.instance);
        const copy = new Copy(join(stateDir, "nerd", config.name), config, host);
        this.members.push({
          config,
          wake: new AbortController(),
          database,
          copy,
          follower: new Follower(config, database, copy, host),
        });
        this.databases.push(database);
      } catch (error) {
        source.error(["nerd", "databases", index], errorMessage(error));
      }
    }
    try {
      const listing = (name: string) => this.members.find(({ config }) => config.name === name)?.copy.listing;
      this.server = serve && (await serveDatabases(serve, listing));
    } catch (error) {
      source.error(["nerd", "serve"], errorMessage(error));
    }
  }

  /** Each database is then checked at once, against its anchors, its CRL and its sources. */
  prepare({ config, source }: Loaded): Prepared {
    const databases = config.nerd?.databases ?? [];
    for (const [index, database] of databases.entries()) {
      try {
        new Trust(database);
      } catch (error) {
        source.error(["nerd", "databases", index], errorMessage(error));
      }
    }
    const commit = (): void => {
      for (const [index, member] of this.members.entries()) {
        Object.assign(member.config, databases[index]);
        member.follower.reconsider();
        member.wake.abort();
      }
    };
    return { commit };
  }

  /** Resolves once the stored copies are in use. The sources are asked only after that. */
  async start(): Promise<void> {
    const loaded = Promise.all(this.members.map((member) => this.load(member)));
    this.running = loaded.then(() => {
      this.compare();
      return Promise.all(this.members.map((member) => this.follow(member)));
    });
    await loaded;
  }

  async close(): Promise<void> {
    this.stopping.abort();
    for (const { wake } of this.members) wake.abort();
    await Promise.all([this.running, this.comparing, this.server?.close()]);
  }

  match(eid: Eid, live?: MappingRecord): NerdMatch | undefined {
    return bestMatch(this.databases, eid, live);
  }

  list(): ReturnType<NerdCopies["list"]> {
    return this.members.map(({ config: { name, instance }, database: { table }, copy, ...member }) => {
      const latest = table && copy.latest;
      const conflicts = this.conflicts.filter(({ winner, loser }) => winner === name || loser === name);
      const problems = [table ? undefined : member.damage, member.distrust, member.follower.problem];
      return {
        name,
        instance,
        version: latest?.version,
        entries: table?.entries,
        age: inSeconds(latest && copy.age),
        checked: inSeconds(member.checked && performance.now() - member.checked),
        source: latest?.source,
        conflicts: conflicts.reduce((total, { count }) => total + count, 0),
        problem: problems.filter(Boolean).join("; ") || undefined,
      };
    });
  }

  private pause(): Promise<void> {
    return nextTurn(undefined, { signal: this.stopping.signal });
  }

  private async load(member: Member): Promise<void> {
    try {
      member.database.replace(await member.copy.load());
    } catch (error) {
      if (!this.stopping.signal.aborted) this.giveUp(member, errorMessage(error));
    }
  }

  private giveUp(member: Member, cause: string): void {
    member.database.replace(undefined);
    member.damage = cause;
    this.log.error({ database: member.config.name }, `${cause}; fetching the entire database`);
  }

  private async follow(member: Member): Promise<void> {
    const { signal } = this.stopping;

    for (let retry = FIRST_RETRY; !signal.aborted; ) {
      member.wake = new AbortController();
      const served = await this.round(member).catch((error: unknown) => {
        if (!signal.aborted) this.log.error({ database: member.config.name }, errorMessage(error));
        return false;
      });
      const { poll } = member.config;
      // The spread keeps routers that started together from asking together.
      const wait = Math.min(poll, served ? poll : retry) * (1 - Math.random() / 10);
      retry = served ? FIRST_RETRY : retry * 2;
      await sleep(wait, undefined, { signal: member.wake.signal }).catch(() => undefined);
    }
  }

  private async round(member: Member): Promise<boolean> {
    const { database, copy, follower } = member;
    const before = database.table;
    try {
      await copy.review();
      member.distrust = undefined;
    } catch (error) {
      const cause = errorMessage(error);
      if (error instanceof Revoked || error instanceof Unanchored) this.giveUp(member, cause);
      else {
        if (cause !== member.distrust) this.log.error({ database: database.name }, cause);
        member.distrust = cause;
      }
    }
    const served = member.distrust === undefined && (await follower.poll());
    if (served) member.checked = performance.now();
    if (database.table !== before) this.compare();
    return served;
  }

  private compare(): void {
    const find = async (): Promise<void> => {
      this.conflicts = await findConflicts(this.databases, () => this.pause());
      for (const conflict of this.conflicts)
        this.log.warn({ ...conflict }, "two NERD databases give different locators for the same prefixes");
    };
    // It fails only by being stopped.
    this.comparing = this.comparing.then(find).catch(() => undefined);
  }
}
