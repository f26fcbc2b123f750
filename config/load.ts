/**
 * Turns a YAML configuration file into a checked `Config` (config.ts). A file passes through these steps:
 *
 * 1. `Source` (source.ts) reads it and parses the YAML. It collects the problems that the later steps find,
 *    each with its line and column.
 * 2. `parseFile` (parse.ts) checks each key and value against schema.ts, which uses the readers in values.ts.
 *    It reports the invalid ones and returns the rest, so that one run shows every error.
 * 3. `buildConfig` (build.ts) checks the values against each other, reads the keys and fills in the defaults.
 *    Most sections have a file of their own, such as sites.ts and tunnel.ts.
 * 4. `loadConfig` throws if any step has found an error.
 *
 * On a reload, changes.ts then refuses the changes that need a restart.
 */

import { buildConfig, stateDirOf } from "./build.ts";
import { Builder } from "./builder.ts";
import type { Config } from "./config.ts";
import { parseFile } from "./parse.ts";
import { Source } from "./source.ts";

export interface Loaded {
  readonly config: Config;
  /** Holds the warnings. Errors found at start-up are reported through it too, to give them a line number. */
  readonly source: Source;
}

/** Throws a `ConfigError` with every problem. Without `env`, no key is read from a file or a variable. */
export function loadConfig(source: Source, env: Builder["env"]): Loaded {
  const raw = parseFile(source);
  const config = buildConfig(new Builder(source, env), raw);
  source.throwIfFailed();
  return { config, source };
}

/** Finds a running node's state directory, even while the rest of its file is being edited. */
export function findStateDir(file: string): string {
  const source = Source.open(file);
  const raw = parseFile(source);
  if (source.hasErrorAt(["state-dir"])) source.throwIfFailed();
  return stateDirOf(new Builder(source, undefined), raw);
}
