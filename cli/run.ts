import { loadConfig } from "../config/load.ts";
import { formatProblem, Source } from "../config/source.ts";
import { startDaemon } from "../daemon/daemon.ts";
import { createLog } from "../host/log.ts";
import { formatIp } from "../wire/ip.ts";
import type { ConfigOption } from "./output.ts";
import { interrupted } from "./signals.ts";

export async function run({ config: file }: ConfigOption): Promise<void> {
  const signal = interrupted();
  const loaded = loadConfig(Source.open(file), process.env);
  const log = createLog(process.stderr);
  const daemon = await startDaemon(loaded, log);
  for (const warning of loaded.source.problems) log.warn({}, formatProblem(warning));
  const rlocs = loaded.config.rlocs.map(({ address }) => formatIp(address)).join(" ");
  void daemon.ready.then(() => log.info({ rlocs, stateDir: loaded.config.stateDir }, "ready"));
  log.info({ signal: await signal }, "withdrawing registrations");
  await daemon.stop();
  log.info({}, "stopped");
}
