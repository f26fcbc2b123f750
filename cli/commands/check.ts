import type { SystemConfig } from "../../config/config.ts";
import { loadConfig } from "../../config/load.ts";
import { ConfigError, formatProblem, Source } from "../../config/source.ts";
import { inspectMachine } from "../../daemon/inspect.ts";
import { formatPeerName } from "../../decent/dns/peer-names.ts";
import { formatGroupName } from "../../decent/push/group.ts";
import { warnOfAbsentInterfaces } from "../../node/named-interfaces.ts";
import { formatRloc } from "../../peer/rloc-setting.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { type ConfigOption, type JsonOption, plural, print, printJson } from "../output.ts";

function describeMode({ directory }: SystemConfig): string {
  if (directory.mode === "push") return `push mode in ${directory.site.name}`;
  if (directory.mode === "client") return `a client of group ${formatGroupName(directory.group)}`;
  if (directory.mode === "pull")
    return `pull mode with ${directory.modulus ? plural(directory.modulus, "set") : "the members' modulus"} under ${directory.domain}`;
  const peers = directory.mapServers.length > 0 ? directory.mapServers : directory.mapResolvers;
  return peers.length > 0
    ? `an xTR of ${peers.map(formatPeerName).join(", ")}`
    : "a Map-Server and Map-Resolver";
}

export async function check({ config: file, json }: ConfigOption & JsonOption): Promise<void> {
  try {
    const { config, source } = loadConfig(Source.open(file), process.env);
    const systems = [config.system, ...config.layers];
    const mode =
      describeMode(config.system) +
      (config.layers.length > 0 ? ` with ${plural(config.layers.length, "layer")}` : "");
    const rlocs = config.rlocs.map(formatRloc);
    const machine = await inspectMachine(config.rlocs);
    for (const { state, setting, problem } of machine.rlocs)
      if (state === "absent")
        source.warn(setting.path, `${problem}; correct it, or the node will wait for it`);
    warnOfAbsentInterfaces({ config, source }, machine.links);
    const sites = systems.flatMap((system) => system.sites).filter((site) => !site.membership);
    const eids = systems.flatMap((system) => system.eids).map(({ eid }) => formatEid(eid));
    if (json) {
      for (const warning of source.problems) await printJson(warning);
      const siteViews = sites.map(({ name, prefixes }) => ({ name, prefixes: prefixes.map(formatEid) }));
      await printJson({ valid: true, mode, rlocs, sites: siteViews, eids });
      return;
    }
    for (const warning of source.problems) process.stderr.write(`${formatProblem(warning)}\n`);
    await print(
      `${file} is valid: ${rlocs.join(", ")}, ${mode}, ${plural(sites.length, "site")}, ${plural(eids.length, "EID")}`,
    );
  } catch (error) {
    if (!json || !(error instanceof ConfigError)) throw error;
    for (const problem of error.problems) await printJson(problem);
    process.exitCode = 2;
  }
}
