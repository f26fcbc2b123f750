/**
 * The NERD client (RFC 6837), which keeps a router's copies of the databases in its `nerd` block and looks
 * EIDs up in them. The daemon imports this file only if there is such a block. A database passes through it
 * in these steps:
 *
 * 1. At the start, copy.ts loads the files that are stored in the state directory, and checks them again.
 * 2. follower.ts polls each source for its version, and chooses change files or the entire database.
 * 3. copy.ts downloads each file (http-client.ts), and checks its format and signature
 *    (../format/signed-file.ts) and its certificates (../format/trust.ts).
 * 4. follower.ts applies the changes (../format/changes.ts) and enforces the limits on an update. copy.ts
 *    then stores the file, and the new table replaces the old one.
 * 5. databases.ts answers lookups from the tables. With `serve`, ../authority/server.ts also offers the
 *    stored files to other routers.
 */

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

/** The wait after a poll in which every source failed. It doubles each time, up to the poll interval. */
const FIRST_RETRY = 1000;

interface Replica {
  /** Shared with the copy and the follower, and changed in place by a reload. */
  readonly config: NerdDatabaseConfig;
  /** Aborting it ends the wait for the next poll. */
  wake: AbortController;
  readonly database: Database;
  readonly copy: Copy;
  readonly follower: Follower;
  /** What is wrong with the stored copy, and with the anchor or CRL file. */
  copyProblem?: string | undefined;
  trustProblem?: string | undefined;
  /** When a source last confirmed the version, on the monotonic clock. */
  confirmedAt?: number;
}

function inSeconds(duration: number | undefined): number | undefined {
  return duration === undefined ? undefined : Math.floor(duration / 1000);
}

export class NerdService implements NerdCopies, Reloadable {
  private readonly watchers: (() => void)[] = [];
  private readonly replicas: Replica[] = [];
  private readonly databases: Database[] = [];
  private readonly stopping = new AbortController();
  private conflicts: readonly Conflict[] = [];
  private conflictCheck: Promise<void> = Promise.resolve();
  private running: Promise<unknown> = Promise.resolve();
  private server: Listener | undefined;

  constructor(
    private readonly log: Log,
    private readonly knownTime: KnownTime,
  ) {
    // The clock has been set, so poll at once: a file that was refused for its dates may now be valid.
    knownTime.onStep(() => {
      for (const { wake } of this.replicas) wake.abort();
    });
  }

  /** Opens the stored copies and the HTTP listener. Failures are reported as errors in the configuration. */
  async open({ config: { stateDir }, source }: Loaded, { databases, serve }: NerdConfig): Promise<void> {
    const { log, knownTime } = this;
    const host = { log, knownTime, pause: this.pause.bind(this), signal: this.stopping.signal };
    for (const [index, config] of databases.entries()) {
      try {
        const database = new Database(config.name, config.instance, () => {
          for (const watcher of this.watchers) watcher();
        });
        const copy = new Copy(join(stateDir, "nerd", config.name), config, host);
        this.replicas.push({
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
      const listing = (name: string) =>
        this.replicas.find(({ config }) => config.name === name)?.copy.listing;
      this.server = serve && (await serveDatabases(serve, listing));
    } catch (error) {
      source.error(["nerd", "serve"], errorMessage(error));
    }
  }

  /**
   * Prepares a reload. Once it is committed, each database is checked at once against its anchors, its CRLs
   * and its sources.
   */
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
      for (const [index, replica] of this.replicas.entries()) {
        Object.assign(replica.config, databases[index]);
        replica.follower.forgetRefusedUpdates();
        replica.wake.abort();
      }
    };
    return { commit };
  }

  /** Resolves once the stored copies are in use. The sources are asked only after that. */
  async start(): Promise<void> {
    const loaded = Promise.all(this.replicas.map((replica) => this.load(replica)));
    this.running = loaded.then(() => {
      this.checkConflicts();
      return Promise.all(this.replicas.map((replica) => this.follow(replica)));
    });
    await loaded;
  }

  async close(): Promise<void> {
    this.stopping.abort();
    for (const { wake } of this.replicas) wake.abort();
    await Promise.all([this.running, this.conflictCheck, this.server?.close()]);
  }

  match(eid: Eid, live?: MappingRecord): NerdMatch | undefined {
    return bestMatch(this.databases, eid, live);
  }

  *prefixes(instance: number): Generator<Eid> {
    for (const { table } of this.databases.filter((database) => database.instance === instance))
      for (const { eid } of table?.records() ?? []) yield { ...eid, iid: instance };
  }

  watch(changed: () => void): void {
    this.watchers.push(changed);
  }

  list(): ReturnType<NerdCopies["list"]> {
    return this.replicas.map(({ config: { name, instance }, database: { table }, copy, ...replica }) => {
      const latest = table && copy.latest;
      const conflicts = this.conflicts.filter(({ winner, loser }) => winner === name || loser === name);
      const problems = [
        table ? undefined : replica.copyProblem,
        replica.trustProblem,
        replica.follower.problem,
      ];
      return {
        name,
        instance,
        version: latest?.version,
        entries: table?.entries,
        age: inSeconds(latest && copy.age),
        checked: inSeconds(replica.confirmedAt && performance.now() - replica.confirmedAt),
        source: latest?.source,
        conflicts: conflicts.reduce((total, { count }) => total + count, 0),
        problem: problems.filter(Boolean).join("; ") || undefined,
      };
    });
  }

  private pause(): Promise<void> {
    return nextTurn(undefined, { signal: this.stopping.signal });
  }

  private async load(replica: Replica): Promise<void> {
    try {
      replica.database.replace(await replica.copy.load());
    } catch (error) {
      if (!this.stopping.signal.aborted) this.stopUsingCopy(replica, errorMessage(error));
    }
  }

  private stopUsingCopy(replica: Replica, cause: string): void {
    replica.database.replace(undefined);
    replica.copyProblem = cause;
    this.log.error({ database: replica.config.name }, `${cause}; fetching the entire database`);
  }

  private async follow(replica: Replica): Promise<void> {
    const { signal } = this.stopping;

    for (let retry = FIRST_RETRY; !signal.aborted; ) {
      replica.wake = new AbortController();
      const succeeded = await this.pollOnce(replica).catch((error: unknown) => {
        if (!signal.aborted) this.log.error({ database: replica.config.name }, errorMessage(error));
        return false;
      });
      const { poll } = replica.config;
      // The jitter keeps routers that started together from all polling at the same moment.
      const wait = Math.min(poll, succeeded ? poll : retry) * (1 - Math.random() / 10);
      retry = succeeded ? FIRST_RETRY : retry * 2;
      await sleep(wait, undefined, { signal: replica.wake.signal }).catch(() => undefined);
    }
  }

  private async pollOnce(replica: Replica): Promise<boolean> {
    const { database, copy, follower } = replica;
    const before = database.table;
    try {
      await copy.recheckSigners();
      replica.trustProblem = undefined;
    } catch (error) {
      const cause = errorMessage(error);
      if (error instanceof Revoked || error instanceof Unanchored) this.stopUsingCopy(replica, cause);
      else {
        if (cause !== replica.trustProblem) this.log.error({ database: database.name }, cause);
        replica.trustProblem = cause;
      }
    }
    const succeeded = replica.trustProblem === undefined && (await follower.poll());
    if (succeeded) replica.confirmedAt = performance.now();
    if (database.table !== before) this.checkConflicts();
    return succeeded;
  }

  private checkConflicts(): void {
    const find = async (): Promise<void> => {
      this.conflicts = await findConflicts(this.databases, () => this.pause());
      for (const conflict of this.conflicts)
        this.log.warn({ ...conflict }, "two NERD databases give different locators for the same prefixes");
    };
    // It fails only by being stopped.
    this.conflictCheck = this.conflictCheck.then(find).catch(() => undefined);
  }
}
