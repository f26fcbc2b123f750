/**
 * Checks a new configuration and applies it to a running node. The node's parts are updated in place, so it
 * loses none of its tables or pending requests.
 */

import { refuseRestartOnlyChanges } from "../config/changes.ts";
import type { Config, SystemConfig } from "../config/config.ts";
import type { Loaded } from "../config/load.ts";
import type { Path, Source } from "../config/source.ts";
import { announceLayer } from "../decent/push/joining.ts";
import { errorMessage } from "../host/errors.ts";
import type { Tunnels } from "../host/tunnels.ts";
import { Sites } from "../mapserver/sites.ts";
import type { MappingSystem } from "../node/mapping-system.ts";
import type { LispNode } from "../node/node.ts";
import { reconfigure } from "../node/reconfigure.ts";
import { formatEid } from "../wire/eid-text.ts";
import { SEC_MODES } from "../wire/otk.ts";
import { routingOf } from "./routing.ts";

/** A reload may change the file's modulus only to the one that is already in use, as after a reshard. */
function checkModulus({ config, decent }: MappingSystem, next: SystemConfig, source: Source): void {
  const [before, after] = [config.directory, next.directory];
  if (before.mode !== "pull" || after.mode !== "pull") return;
  if (after.modulus !== before.modulus && after.modulus !== decent.pull?.hash?.settings.modulus)
    source.error(["decent", "modulus"], 'a reload cannot change this; use "lisp-decent reshard", or restart');
}

function checkEidsKeepSites(system: MappingSystem, next: SystemConfig, source: Source, path: Path): void {
  const sites = new Sites(next.sites);
  const uncovered = system.registrar.all.find(
    ({ kind, site, record }) =>
      (kind === "added" || kind === "membership") && !site.membership && !sites.ownerOf(record.eid),
  );
  if (!uncovered) return;
  const remedy = uncovered.kind === "added" ? 'cover it, or first use "eid remove"' : "cover it";
  source.error(
    [...path, "sites"],
    `this node registers ${formatEid(uncovered.record.eid)}, which would be under no site; ${remedy}`,
  );
}

/** Throws a `ConfigError` where the node cannot take the configuration. It changes nothing. */
export function checkReload({ config: running, systems }: LispNode, { config, source }: Loaded): void {
  refuseRestartOnlyChanges(running, config, source);
  source.throwIfFailed();
  checkModulus(systems.core, config.system, source);
  for (const [index, system] of systems.all.entries())
    checkEidsKeepSites(
      system,
      config.layers[index - 1] ?? config.system,
      source,
      index > 0 ? ["layers", index - 1] : [],
    );
  source.throwIfFailed();
}

/**
 * Updates the routes of every tunnel device. If one fails, those already changed get their old routes back.
 */
function reroute(tunnels: Tunnels, running: Config, { config, source }: Loaded): void {
  for (const [index, tunnel] of config.tunnels.entries()) {
    try {
      tunnels.reroute(tunnel.device, routingOf(config, tunnel));
    } catch (error) {
      for (const done of running.tunnels.slice(0, index))
        tunnels.reroute(done.device, routingOf(running, done));
      source.error(["tunnel", index, "routes"], errorMessage(error));
      source.throwIfFailed();
    }
  }
}

/**
 * RFC 7787 §8.3.2: members cache a verdict, so removing a fingerprint from `trusted` does not end the trust
 * in it.
 */
function warnOfVerdicts(running: Config, { config, source }: Loaded): void {
  const [before = [], after = []] = [running, config].map(({ dncp }) =>
    dncp?.trust.method === "consensus" ? dncp.trust.trusted : [],
  );
  for (const fingerprint of before.filter((each) => !after.includes(each)))
    source.warn(
      ["dncp", "trusted"],
      `the members still trust ${fingerprint}; to put it out, use "trust deny"`,
    );
}

function strictness({ lispSec }: Config): number {
  return SEC_MODES.indexOf(lispSec?.mode ?? "answer");
}

/**
 * Applies a configuration that `checkReload` has accepted. If the kernel refuses a route, it throws a
 * `ConfigError` and nothing is changed.
 */
export function applyReload(node: LispNode, loaded: Loaded): void {
  const { host, context, systems, dncp, config: running } = node;
  const { config } = loaded;
  if (host.tunnels) reroute(host.tunnels, running, loaded);
  node.config = config;
  node.followMachine();
  for (const [index, system] of systems.all.entries()) {
    reconfigure(system, config.layers[index - 1] ?? config.system, node.rlocs.inUse);
    // Mappings that were cached under a less strict LISP-SEC mode could otherwise stay in use for a day.
    if (strictness(config) > strictness(running)) system.itr.cache.expireAllWithin(config.registerInterval);
  }
  for (const layer of systems.all.slice(1)) announceLayer(context, layer, systems.core);
  node.dataPlane?.reconfigure(config);
  node.eidSources.update();
  warnOfVerdicts(running, loaded);
  if (config.dncp) dncp?.reconfigure(config.dncp);
}
