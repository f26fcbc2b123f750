import { type Loaded, loadConfig } from "../../config/load.ts";
import { formatProblem, Source } from "../../config/source.ts";
import { startDaemon } from "../../daemon/daemon.ts";
import { errorMessage } from "../../host/errors.ts";
import { createLog } from "../../host/system/log.ts";
import { formatIp } from "../../wire/ip.ts";
import type { ConfigOption } from "../output.ts";
import { interrupted } from "../signals.ts";

const LOG_PATIENCE = 1000;

export async function run({ config: file }: ConfigOption): Promise<void> {
  const signal = interrupted();
  const load = (): Loaded => loadConfig(Source.open(file), process.env);
  // A SIGHUP that comes while the node starts must not end it.
  let asked = false;
  let reload = (): void => {
    asked = true;
  };
  process.on("SIGHUP", () => reload());
  const loaded = load();
  const log = createLog(process.stderr);
  const daemon = await startDaemon(loaded, log, load);
  reload = () =>
    void daemon.reload().catch((error: unknown) => log.error({}, `not reloaded: ${errorMessage(error)}`));
  if (asked) reload();
  for (const warning of loaded.source.problems) log.warn({}, formatProblem(warning));
  const rlocs = loaded.config.rlocs.map(({ address }) => formatIp(address)).join(" ");
  void daemon.ready.then(() => log.info({ rlocs, stateDir: loaded.config.stateDir }, "ready"));
  log.info({ signal: await signal }, "withdrawing registrations");
  await daemon.stop();
  log.info({}, "stopped");
  // A log that nobody reads must not keep the process.
  setTimeout(() => process.exit(), LOG_PATIENCE).unref();
}
