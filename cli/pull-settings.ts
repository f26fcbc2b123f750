import type { Config, PullMode } from "../config/config.ts";
import { loadConfig } from "../config/load.ts";
import { Source } from "../config/source.ts";
import { TextError } from "../wire/ip.ts";

/** Reads a pull-mode configuration without its keys. */
export function loadPullSettings(file: string): { config: Config; pull: PullMode } {
  const { config } = loadConfig(Source.open(file), undefined);
  const pull = config.system.directory;
  if (pull.mode === "pull") return { config, pull };
  throw new TextError(`${file} is not in pull mode; give it a decent block with "mode: pull"`);
}
