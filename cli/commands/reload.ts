import { ConfigError, formatProblem } from "../../config/source.ts";
import type { ReloadResult } from "../../daemon/reloader.ts";
import { askAll } from "../client.ts";
import { type ConfigOption, type JsonOption, print, printJson } from "../output.ts";

export async function reload({ config, json }: ConfigOption & JsonOption): Promise<void> {
  for (const result of await askAll<ReloadResult>(config, { command: "reload" })) {
    if (json) await printJson(result);
    else if (result.reloaded) {
      for (const warning of result.problems) process.stderr.write(`${formatProblem(warning)}\n`);
      await print(`Reloaded ${result.file}.`);
    } else {
      process.stderr.write(
        `${new ConfigError(result.problems).message}\nThe node keeps the configuration that it had.\n`,
      );
    }
    if (!result.reloaded) process.exitCode = 2;
  }
}
