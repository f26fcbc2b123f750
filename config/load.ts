import { sameBytes } from "../wire/bytes.ts";
import type { Ip } from "../wire/ip.ts";
import { buildConfig, stateDirOf } from "./build.ts";
import { Builder } from "./builder.ts";
import type { Config } from "./config.ts";
import { parseFile } from "./parse.ts";
import { type Path, Source } from "./source.ts";

export interface Loaded {
  readonly config: Config;
  /** Holds the warnings, and places the errors that only starting can find. */
  readonly source: Source;
  rlocPath(address: Ip): Path;
}

/** Throws a `ConfigError` with every problem. Without `env`, no key is read from a file or a variable. */
export function loadConfig(source: Source, env: Builder["env"]): Loaded {
  const raw = parseFile(source);
  const config = buildConfig(new Builder(source, env), raw);
  source.throwIfFailed();
  const rlocPath = (address: Ip): Path => {
    const index = raw.rloc?.findIndex((rloc) => rloc?.address && sameBytes(rloc.address, address));
    return ["rloc", index ?? 0, "address"];
  };
  return { config, source, rlocPath };
}

/** Finds a running node's state directory, even while the rest of its file is being edited. */
export function findStateDir(file: string): string {
  const source = Source.open(file);
  const raw = parseFile(source);
  if (source.hasErrorAt(["state-dir"])) source.throwIfFailed();
  return stateDirOf(new Builder(source, undefined), raw);
}
