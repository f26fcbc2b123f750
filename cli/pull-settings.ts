import type { Config } from "../config/config.ts";
import { loadConfig } from "../config/load.ts";
import { Source } from "../config/source.ts";
import { isSavedModulus, modulusFile, modulusIn } from "../decent/dncp/resharder.ts";
import type { PullMode } from "../decent/modes.ts";
import { readState } from "../host/system/state-dir.ts";
import { TextError } from "../wire/ip.ts";

/** Reads a pull-mode configuration without its keys. The modulus is the one that the node would use. */
export function loadPullSettings(file: string): { config: Config; pull: PullMode } {
  const { config } = loadConfig(Source.open(file), undefined);
  const pull = config.system.directory;
  if (pull.mode !== "pull")
    throw new TextError(`${file} is not in pull mode; give it a decent block with "mode: pull"`);
  const saved = config.dncp && readState(config.stateDir, modulusFile(pull.domain), isSavedModulus);
  return { config, pull: { ...pull, modulus: modulusIn(saved ?? {}, pull.modulus) } };
}
