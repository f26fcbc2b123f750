import { type Loaded, loadConfig } from "../../config/load.ts";
import { formatProblem, Source } from "../../config/source.ts";
import { startDaemon } from "../../daemon/daemon.ts";
import { errorMessage } from "../../host/errors.ts";
import { ServiceNotifier } from "../../host/linux/service-notifier.ts";
import { createLog } from "../../host/system/log.ts";
import { formatIp } from "../../wire/ip.ts";
import type { ConfigOption } from "../output.ts";
import { interrupted } from "../signals.ts";

const LOG_FLUSH_TIMEOUT = 1000;

export async function run({ config: file }: ConfigOption): Promise<void> {
  const signal = interrupted();
  const load = (): Loaded => loadConfig(Source.open(file), process.env);
  // A SIGHUP that comes while the node starts must not end it.
  let reloadPending = false;
  let reload = (): void => {
    reloadPending = true;
  };
  process.on("SIGHUP", () => reload());
  const loaded = load();
  const log = createLog(process.stderr);
  const daemon = await startDaemon(loaded, log, load);
  reload = () =>
    void daemon.reload().catch((error: unknown) => log.error({}, `not reloaded: ${errorMessage(error)}`));
  if (reloadPending) reload();
  for (const warning of loaded.source.problems) log.warn({}, formatProblem(warning));
  const rlocs = (): string => daemon.node.rlocs.addresses.map(formatIp).join(" ");
  const service = new ServiceNotifier(process.env, log);
  // systemd must not wait for `daemon.ready`, which can take as long as DNS takes to time out.
  service.ready("Looking for the mapping system");
  void daemon.ready.then(() => {
    log.info({ rlocs: rlocs(), stateDir: loaded.config.stateDir }, "ready");
    service.status("Running");
  });
  log.info({ signal: await signal }, "withdrawing registrations");
  service.stopping("Withdrawing registrations");
  await daemon.stop();
  log.info({}, "stopped");
  // Exit even if log output is still waiting to be written, as it is when nothing reads the pipe.
  setTimeout(() => process.exit(), LOG_FLUSH_TIMEOUT).unref();
}
