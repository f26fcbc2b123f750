/** Keeps one database up to date from its sources (RFC 6837 §2.1, §4). */
import type { Log } from "../../host/host.ts";
import { applyChanges, eachDifference, type Pause } from "../format/changes.ts";
import { type Header, isNewer, parseVersion } from "../format/header.ts";
import type { Table } from "../format/table.ts";
import { changesPath, ENTIRE_PATH, VERSION_PATH } from "../format/uris.ts";
import type { Database } from "./databases.ts";

/** Once the stored copy has this many change files, the entire database is fetched to replace them. */
const MAX_CHANGE_FILES = 64;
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
  /** Adds the file to the stored copy, durably. If that fails, it throws and leaves the copy as it was. */
  keep(source: string): Promise<void>;
  discard(): Promise<void>;
}

/** What a follower needs from the network and the disk. copy.ts implements it. */
export interface StoredCopy {
  /** The version last installed, even if its files have since been damaged. */
  readonly version: number | undefined;
  /** How many change files the stored copy has. */
  readonly changeFileCount: number;
  text(url: string): Promise<string>;
  /**
   * Downloads and checks a file. Undefined if the server has no such file. If an earlier download with the
   * same `label` broke off, this one resumes it.
   */
  download(url: string, label: string): Promise<Download | undefined>;
}

/**
 * An update exceeds `max-changes` or `max-megabytes`. Fetching the same version by other files would exceed
 * it too, so that is not tried.
 */
class LimitExceeded extends Error {}

export class Follower {
  /** What went wrong in the last poll, even if another source then succeeded. */
  problem: string | undefined;
  /**
   * For each source, the last update that exceeded a limit, so that it is not fetched again at every poll.
   */
  private readonly refusedUpdates = new Map<
    string,
    { from: number | undefined; to: number; error: LimitExceeded }
  >();

  constructor(
    private readonly options: FollowerOptions,
    private readonly database: Database,
    private readonly copy: StoredCopy,
    private readonly host: { readonly log: Log; readonly pause: Pause },
  ) {}

  /** Lets refused updates be tried again, since a reload may have raised the limits. */
  forgetRefusedUpdates(): void {
    this.refusedUpdates.clear();
  }

  /** Polls every source once. Returns whether the copy is now up to date with at least one of them. */
  async poll(): Promise<boolean> {
    const problems: string[] = [];
    let succeeded = false;
    // Every source is asked, or one that has stopped being updated would hide the others.
    for (const source of this.options.sources) {
      const note = (error: unknown): void => void problems.push(`${source}: ${(error as Error).message}`);
      succeeded = await this.follow(source, note).then(
        () => true,
        (error) => {
          note(error);
          return succeeded;
        },
      );
      await this.host.pause();
    }
    const problem = problems.join("; ") || undefined;
    if (problem && problem !== this.problem) this.host.log.warn({ database: this.options.name }, problem);
    this.problem = problem;
    return succeeded;
  }

  private async follow(source: string, note: (error: unknown) => void): Promise<void> {
    const { copy, database } = this;
    const base = `${source}${this.options.name}/`;
    const current = parseVersion((await copy.text(base + VERSION_PATH)).trim());
    if (current === undefined) throw new Error(`${VERSION_PATH} does not hold a version number`);
    if (copy.version !== undefined && current !== copy.version && !isNewer(current, copy.version))
      throw new Error(`it offers version ${current}, which goes back from ${copy.version}`);
    const refused = this.refusedUpdates.get(source);
    if (refused?.to === current && refused.from === copy.version) throw refused.error;
    const fetch = async (path: string): Promise<boolean> => {
      try {
        const download = await copy.download(base + path, `${current}/${path}`);
        if (download) await this.install(download, source).finally(() => download.discard());
        return download !== undefined;
      } catch (error) {
        (error as Error).message = `${path}: ${(error as Error).message}`;
        throw error;
      }
    };
    const isBehind = (): boolean => !database.table || isNewer(current, copy.version ?? 0);
    const catchUp = async (maxChangeFiles: number): Promise<void> => {
      while (database.table && isBehind() && copy.changeFileCount < maxChangeFiles)
        if (!(await fetch(changesPath(copy.version ?? 0)))) return;
    };
    const noteUnlessOverLimit = (error: unknown): void => {
      if (error instanceof LimitExceeded) throw error;
      note(error);
    };
    await catchUp(MAX_CHANGE_FILES).catch(noteUnlessOverLimit);
    if (!isBehind()) return;
    await fetch(ENTIRE_PATH).catch(noteUnlessOverLimit);
    // A source that is another router may have an entire database older than the version that it announces,
    // and change files for the rest.
    await catchUp(2 * MAX_CHANGE_FILES);
    if (isBehind()) throw new Error(`it announces version ${current}, but gave no usable file for it`);
  }

  private async install({ header, table, keep }: Download, source: string): Promise<void> {
    const { version, oldVersion } = header;
    const { name, maxChanges, maxSize } = this.options;
    const { log, pause } = this.host;
    const [held, from] = [this.database.table, this.copy.version];
    if (oldVersion !== undefined && (!held || oldVersion !== from))
      throw new Error(`it updates version ${oldVersion}, which this router does not hold`);
    if (from !== undefined && !isNewer(version, from) && (held || version !== from))
      throw new Error(`it has version ${version}, which is not after ${from}`);
    const next = held && oldVersion !== undefined ? await applyChanges(held, table, pause) : table;
    let changed = next === table && held ? 0 : table.entries;
    if (next === table && held) await eachDifference(held, next, pause, () => changed++);
    const limit = held ? (maxChanges ?? Math.max(DEFAULT_MAX_CHANGES, held.entries >> 1)) : changed;
    if (changed > limit || next.size > maxSize) {
      const error = new LimitExceeded(
        changed > limit
          ? `version ${version} changes ${changed} entries, and the limit is ${limit}; if that is meant, raise max-changes`
          : `version ${version} takes ${next.size} bytes; raise max-megabytes`,
      );
      this.refusedUpdates.set(source, { from, to: version, error });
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
