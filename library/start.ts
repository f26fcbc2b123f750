import { loadConfig } from "../config/load.ts";
import { ConfigError, formatProblem, type Problem, Source } from "../config/source.ts";
import { startDaemon } from "../daemon/daemon.ts";
import { publicNode } from "./node.ts";
import type { LispNode, Logger, Settings } from "./types.ts";

const SILENT: Logger = { info: () => undefined, warn: () => undefined, error: () => undefined };

/** An object goes through the file's checks as JSON, which is YAML. Its relative paths start at the working directory. */
function sourceOf(settings: Settings): Source {
  // The parser reads each value as text, so null would pass for the key "null".
  const text = JSON.stringify(settings ?? {}, (_, value: unknown) => (value === null ? "" : value));
  const source = new Source("settings", text);
  if (settings?.["state-dir"] === undefined)
    source.error(["state-dir"], "this is missing; name a directory for the node's nonces and identity");
  return source;
}

export async function start(config: string | Settings, log: Logger = SILENT): Promise<LispNode> {
  const isFile = typeof config === "string";
  // An object has no lines, so the path alone gives the place.
  const placed = (problem: Problem): Problem => (isFile ? problem : { ...problem, line: 0, column: 0 });
  try {
    const loaded = loadConfig(isFile ? Source.open(config) : sourceOf(config), process.env);
    const daemon = await startDaemon(loaded, log);
    for (const warning of loaded.source.problems) log.warn({}, formatProblem(placed(warning)));
    await daemon.ready;
    return publicNode(daemon);
  } catch (error) {
    throw error instanceof ConfigError ? new ConfigError(error.problems.map(placed)) : error;
  }
}
