/** Keeps one database up to date from its sources (RFC 6837 §2.1, §4). */
import type { Log } from "../../host/host.ts";
import { applyChanges, eachDifference, type Pause } from "../format/changes.ts";
import { type Header, isNewer, parseVersion } from "../format/header.ts";
import type { Table } from "../format/table.ts";
import { changesPath, ENTIRE_PATH, VERSION_PATH } from "../format/uris.ts";
import type { Database } from "./databases.ts";

/** Change files that are applied before the entire database is fetched in their place. */
const MAX_CHAIN = 64;
const DEFAULT_MAX_CHANGES = 1000;

export interface FollowerOptions {
  readonly name: string;
  /** Base distribution URIs, each ending in a slash. */
  readonly sources: readonly string[];
  /** Entries that one update may add, alter or remove. By default half of those held. */
  readonly maxChanges: number | undefined;
  /** Bytes. */
  readonly maxSize: number;
}

/** A file whose format, signature and certificate have been checked. */
export interface Download {
  readonly header: Header;
  readonly table: Table;
  /** Makes it part of the stored copy, durably, or throws and leaves that as it was. */
  keep(source: string): Promise<void>;
  discard(): Promise<void>;
}

/** The network and the disk. */
export interface Depot {
  /** The version last installed, even if its files have since been damaged. */
  readonly version: number | undefined;
  /** How many change files the stored copy has. */
  readonly chain: number;
  text(url: string): Promise<string>;
  /** Undefined where the server has no such file. An attempt with the same `label` as a broken one resumes it. */
  download(url: string, label: string): Promise<Download | undefined>;
}

/** No other route to the same version would do better. */
class Excess extends Error {}

export class Follower {
  /** What went wrong in the last round, even if another source then served. */
  problem: string | undefined;
  /** By source: the step that was last refused as too much, so that it is not fetched at every poll. */
  private readonly excesses = new Map<string, { from: number | undefined; to: number; error: Excess }>();

  constructor(
    private readonly options: FollowerOptions,
    private readonly database: Database,
    private readonly depot: Depot,
    private readonly host: { readonly log: Log; readonly pause: Pause },
  ) {}

  /** The limits may have changed. */
  reconsider(): void {
    this.excesses.clear();
  }

  /** One round. Returns whether some source was followed to its end. */
  async poll(): Promise<boolean> {
    const problems: string[] = [];
    let served = false;
    // Every source is asked, or one that has stopped being updated would hide the others.
    for (const source of this.options.sources) {
      const note = (error: unknown): void => void problems.push(`${source}: ${(error as Error).message}`);
      served = await this.follow(source, note).then(
        () => true,
        (error) => {
          note(error);
          return served;
        },
      );
      await this.host.pause();
    }
    const problem = problems.join("; ") || undefined;
    if (problem && problem !== this.problem) this.host.log.warn({ database: this.options.name }, problem);
    this.problem = problem;
    return served;
  }

  private async follow(source: string, note: (error: unknown) => void): Promise<void> {
    const { depot, database } = this;
    const base = `${source}${this.options.name}/`;
    const current = parseVersion((await depot.text(base + VERSION_PATH)).trim());
    if (current === undefined) throw new Error(`${VERSION_PATH} does not hold a version number`);
    if (depot.version !== undefined && current !== depot.version && !isNewer(current, depot.version))
      throw new Error(`it offers version ${current}, which goes back from ${depot.version}`);
    const excess = this.excesses.get(source);
    if (excess?.to === current && excess.from === depot.version) throw excess.error;
    const fetch = async (path: string): Promise<boolean> => {
      try {
        const download = await depot.download(base + path, `${current}/${path}`);
        if (download) await this.install(download, source).finally(() => download.discard());
        return download !== undefined;
      } catch (error) {
        (error as Error).message = `${path}: ${(error as Error).message}`;
        throw error;
      }
    };
    const isBehind = (): boolean => !database.table || isNewer(current, depot.version ?? 0);
    const catchUp = async (maxChain: number): Promise<void> => {
      while (database.table && isBehind() && depot.chain < maxChain)
        if (!(await fetch(changesPath(depot.version ?? 0)))) return;
    };
    const unlessExcess = (error: unknown): void => {
      if (error instanceof Excess) throw error;
      note(error);
    };
    await catchUp(MAX_CHAIN).catch(unlessExcess);
    if (!isBehind()) return;
    await fetch(ENTIRE_PATH).catch(unlessExcess);
    // A peer's entire database is older than its version, and change files make up the rest.
    await catchUp(2 * MAX_CHAIN);
    if (isBehind()) throw new Error(`it announces version ${current}, but gave no usable file for it`);
  }

  private async install({ header, table, keep }: Download, source: string): Promise<void> {
    const { version, oldVersion } = header;
    const { name, maxChanges, maxSize } = this.options;
    const { log, pause } = this.host;
    const [held, from] = [this.database.table, this.depot.version];
    if (oldVersion !== undefined && (!held || oldVersion !== from))
      throw new Error(`it updates version ${oldVersion}, which this router does not hold`);
    if (from !== undefined && !isNewer(version, from) && (held || version !== from))
      throw new Error(`it has version ${version}, which is not after ${from}`);
    const next = held && oldVersion !== undefined ? await applyChanges(held, table, pause) : table;
    let changed = next === table && held ? 0 : table.entries;
    if (next === table && held) await eachDifference(held, next, pause, () => changed++);
    const limit = held ? (maxChanges ?? Math.max(DEFAULT_MAX_CHANGES, held.entries >> 1)) : changed;
    if (changed > limit || next.size > maxSize) {
      const error = new Excess(
        changed > limit
          ? `version ${version} changes ${changed} entries, and the limit is ${limit}; if that is meant, raise max-changes`
          : `version ${version} takes ${next.size} bytes; raise max-megabytes`,
      );
      this.excesses.set(source, { from, to: version, error });
      throw error;
    }
    await keep(source);
    this.database.replace(next);
    const by = oldVersion === undefined ? "entiredb" : "changes";
    log.info(
      { database: name, version, entries: next.entries, changed, by, source },
      "NERD database installed",
    );
  }
}
