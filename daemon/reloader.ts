import type { Loaded } from "../config/load.ts";
import type { Prepared, Reloadable } from "../config/reloadable.ts";
import { ConfigError, formatProblem, type Problem } from "../config/source.ts";
import type { LispNode } from "../node/node.ts";
import { applyReload, checkReload } from "./reload.ts";

export interface ReloadResult {
  readonly reloaded: boolean;
  readonly file: string;
  /** After a successful reload, these are all warnings. */
  readonly problems: readonly Problem[];
}

/** Runs a daemon's reloads, one at a time. Each is applied either completely or not at all. */
export class Reloader {
  private last: Promise<unknown> = Promise.resolve();
  private closed = false;

  constructor(
    private readonly node: LispNode,
    private readonly file: string,
    private readonly reread: (() => Loaded) | undefined,
    private readonly parts: readonly (Reloadable | undefined)[],
  ) {}

  reload(): Promise<ReloadResult> {
    const result = this.last.then(() => this.run());
    this.last = result.catch(() => undefined);
    return result;
  }

  /** Resolves when no reload is under way, and none will be. */
  async close(): Promise<void> {
    this.closed = true;
    await this.last;
  }

  private async run(): Promise<ReloadResult> {
    const { node, file, reread } = this;
    const { log } = node.context;
    if (!reread) throw new Error("this node was not started from a file");
    if (this.closed) throw new Error("the node is stopping");
    try {
      const loaded = reread();
      await this.apply(loaded);
      const { problems } = loaded.source;
      for (const warning of problems) log.warn({}, formatProblem(warning));
      log.info({ file }, "reloaded");
      node.reloadFailed = false;
      return { reloaded: true, file, problems };
    } catch (error) {
      node.reloadFailed = true;
      if (!(error instanceof ConfigError)) throw error;
      for (const problem of error.problems) log.error({}, formatProblem(problem));
      log.error({ file }, "not reloaded: the node keeps the configuration that it had");
      return { reloaded: false, file, problems: error.problems };
    }
  }

  private async apply(loaded: Loaded): Promise<void> {
    checkReload(this.node, loaded);
    const prepared: Prepared[] = [];
    try {
      for (const part of this.parts) if (part) prepared.push(await part.prepare(loaded));
      // Check again, since an EID may have been added while the parts were being prepared.
      checkReload(this.node, loaded);
      applyReload(this.node, loaded);
    } catch (error) {
      for (const each of prepared) each.abandon?.();
      throw error;
    }
    for (const each of prepared) each.commit();
  }
}
