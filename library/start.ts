import { loadConfig } from "../config/load.ts";
import { ConfigError, formatProblem, type Problem, Source } from "../config/source.ts";
import { startDaemon } from "../daemon/daemon.ts";
import { publicNode } from "./node.ts";
import type { LispNode, Logger, Settings } from "./types.ts";

const SILENT: Logger = { info: () => undefined, warn: () => undefined, error: () => undefined };

/**
 * Turns a settings object into JSON, which is valid YAML, so that it gets the same checks as a file. Its
 * relative paths start at the working directory.
 */
function sourceOf(settings: Settings): Source {
  // The parser reads every value as text, so `key: null` would be accepted as the secret "null".
  const text = JSON.stringify(settings ?? {}, (_, value: unknown) => (value === null ? "" : value));
  const source = new Source("settings", text);
  if (settings?.["state-dir"] === undefined)
    source.error(["state-dir"], "this is missing; name a directory for the node's nonces and identity");
  return source;
}

export async function start(config: string | Settings, log: Logger = SILENT): Promise<LispNode> {
  const isFile = typeof config === "string";
  // A settings object has no line numbers, so its problems are located by their path alone.
  const located = (problem: Problem): Problem => (isFile ? problem : { ...problem, line: 0, column: 0 });
  try {
    const loaded = loadConfig(isFile ? Source.open(config) : sourceOf(config), process.env);
    const daemon = await startDaemon(loaded, log);
    for (const warning of loaded.source.problems) log.warn({}, formatProblem(located(warning)));
    await daemon.ready;
    return publicNode(daemon);
  } catch (error) {
    throw error instanceof ConfigError ? new ConfigError(error.problems.map(located)) : error;
  }
}
