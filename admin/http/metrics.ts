/**
 * The Prometheus metrics, which are read from the node's state at each scrape. Only the labels of the paths
 * take their values from received packets, and the number of probed locators limits those.
 */

import { Counter, Gauge, Registry } from "prom-client";
import type { SetView } from "../../decent/pull/pull-directory.ts";
import type { MemberView } from "../../decent/push/push-directory.ts";
import { DROP_REASONS } from "../../host/drop-reasons.ts";
import { type DeviceTraffic, readDeviceTraffic, type Traffic } from "../../host/linux/device-traffic.ts";
import { VERSION } from "../../host/system/version.ts";
import type { NeighbourView } from "../../mapserver/scsp/neighbour.ts";
import type { LispNode } from "../../node/node.ts";
import { ORIGINS } from "../../store/mapping.ts";
import type { PeerView } from "../peers.ts";
import { listPeers } from "../peers.ts";
import { nerdDatabases } from "../views.ts";
import { type Health, healthOf } from "./health.ts";
import { type RegistrationSummary, summariesOf } from "./registration-summary.ts";

export const METRICS_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

interface Scrape {
  readonly node: LispNode;
  readonly summaries: readonly RegistrationSummary[];
  readonly health: Health;
  readonly peers: readonly PeerView[];
  readonly devices: ReadonlyMap<string, DeviceTraffic>;
}

/** The values of the labels, and then the number. */
type Sample = readonly [...string[], number];
type Read<From> = (from: From) => readonly Sample[];

interface Metric {
  /** A name that ends in `_total` makes the metric a counter. Any other is a gauge. */
  readonly name: string;
  readonly help: string;
  readonly labels?: readonly string[];
  readonly read: Read<Scrape>;
}

const MEMBER_STATES: readonly MemberView["state"][] = [
  "self",
  "member",
  "unreachable",
  "seed",
  "remembered",
  "heard-of",
  "map-server",
  "listed",
];

function byLayer(read: Read<RegistrationSummary>): Read<Scrape> {
  return ({ summaries }) =>
    summaries.flatMap((summary) =>
      read(summary).map((sample): Sample => [summary.system.config.name, ...sample]),
    );
}

/** A sample for each state, even at zero, so that an alert need not allow for a missing series. */
function countByState<State extends string>(
  states: readonly State[],
  found: readonly State[] | undefined,
): Sample[] {
  return found ? states.map((state) => [state, found.filter((each) => each === state).length]) : [];
}

function setState({ problem, self }: SetView): "failing" | "served" | "remote" {
  if (problem) return "failing";
  return self ? "served" : "remote";
}

function neighbourState({ hello, alignment }: NeighbourView): "down" | "aligned" | "aligning" {
  if (hello !== "bidirectional") return "down";
  return alignment === "aligned" ? "aligned" : "aligning";
}

function drops({ node }: Scrape): Sample[] {
  const counts = new Map(node.context.drops.list().map(({ reason, count }) => [reason, count]));
  return DROP_REASONS.map((reason) => [reason, counts.get(reason) ?? 0]);
}

function limits({ node, summaries }: Scrape): Sample[] {
  const { registrations, cacheEntries } = node.config.limits;
  return summaries.flatMap(({ system: { config } }): Sample[] => [
    [config.name, "registered", registrations],
    [config.name, "cached", cacheEntries],
  ]);
}

function nerd(figure: "version" | "checked"): Read<Scrape> {
  return ({ node }) =>
    (nerdDatabases(node) ?? []).flatMap(({ name, [figure]: value }): Sample[] =>
      value === undefined ? [] : [[name, value]],
    );
}

/** Reads the kernel's counters of the tunnel devices, so that the forwarding path need not keep its own. */
function tunnel(unit: keyof Traffic): Read<Scrape> {
  return ({ node, devices }) =>
    node.config.tunnels.flatMap(({ device }): Sample[] => {
      const traffic = devices.get(device);
      if (!traffic) return [];
      return [
        [device, "out", traffic.transmitted[unit]],
        [device, "in", traffic.received[unit]],
      ];
    });
}

function byPath(read: Read<PeerView>): Read<Scrape> {
  return ({ peers }) =>
    peers.flatMap((peer) => read(peer).map((sample): Sample => [peer.address, peer.from, ...sample]));
}

function cpuSeconds(): Sample[] {
  const { user, system } = process.cpuUsage();
  return [[(user + system) / 1e6]];
}

export const METRICS: readonly Metric[] = [
  {
    name: "lisp_decent_build_info",
    help: "Always 1, with the release as a label.",
    labels: ["version"],
    read: () => [[VERSION, 1]],
  },
  {
    name: "lisp_decent_healthy",
    help: "1 where /healthz answers 200, and otherwise 0.",
    read: ({ health }) => [[Number(health.healthy)]],
  },
  {
    name: "lisp_decent_reload_failed",
    help: "1 where the last reload was refused, and otherwise 0.",
    read: ({ node }) => [[Number(node.reloadFailed)]],
  },
  {
    name: "lisp_decent_messages_received_total",
    help: "LISP control messages that were decoded.",
    labels: ["type"],
    read: ({ node }) => Object.entries(node.dispatcher.received),
  },
  {
    name: "lisp_decent_drops_total",
    help: "Packets that were dropped or refused.",
    labels: ["reason"],
    read: drops,
  },
  {
    name: "lisp_decent_table_entries",
    help: "Entries in each table of the mapping store.",
    labels: ["layer", "table"],
    read: byLayer(({ system }) =>
      ORIGINS.map((origin) => [origin, origin === "cached" ? system.routes.size : system.store.size(origin)]),
    ),
  },
  {
    name: "lisp_decent_table_limit",
    help: "The most entries that a table may hold.",
    labels: ["layer", "table"],
    read: limits,
  },
  {
    name: "lisp_decent_registrations",
    help: "This node's EIDs, counted once for each of their Map-Servers.",
    labels: ["layer", "state"],
    read: byLayer(({ states }) => Object.entries(states)),
  },
  {
    name: "lisp_decent_members",
    help: "Routers that this node knows of in its push group.",
    labels: ["layer", "state"],
    read: byLayer(({ system: { decent } }) =>
      countByState(
        MEMBER_STATES,
        (decent.push ?? decent.client)?.list().map(({ state }) => state),
      ),
    ),
  },
  {
    name: "lisp_decent_sets",
    help: "Map-Server sets of the pull system.",
    labels: ["layer", "state"],
    read: byLayer(({ system }) =>
      countByState(["served", "remote", "failing"], system.decent.pull?.list().map(setState)),
    ),
  },
  {
    name: "lisp_decent_subscriptions",
    help: "Subscriptions that this Map-Server holds.",
    labels: ["layer"],
    read: byLayer(({ system: { publisher } }) => (publisher ? [[publisher.size]] : [])),
  },
  {
    name: "lisp_decent_scsp_neighbours",
    help: "SCSP neighbours.",
    labels: ["layer", "state"],
    read: byLayer(({ system }) =>
      countByState(["aligned", "aligning", "down"], system.scsp?.list().map(neighbourState)),
    ),
  },
  {
    name: "lisp_decent_dncp_members",
    help: "DNCP members, this node included, by whether their settings are this node's.",
    labels: ["state"],
    read: ({ node }) =>
      countByState(
        ["agreeing", "differing"],
        node.dncp?.list().map(({ differences }) => (differences.length > 0 ? "differing" : "agreeing")),
      ),
  },
  {
    name: "lisp_decent_nerd_entries",
    help: "Entries in a NERD database; 0 where no copy is in use.",
    labels: ["database"],
    read: ({ node }) => (nerdDatabases(node) ?? []).map(({ name, entries = 0 }) => [name, entries]),
  },
  {
    name: "lisp_decent_nerd_version",
    help: "The version of a NERD database that is in use.",
    labels: ["database"],
    read: nerd("version"),
  },
  {
    name: "lisp_decent_nerd_check_age_seconds",
    help: "Time since a NERD database was last checked against a source.",
    labels: ["database"],
    read: nerd("checked"),
  },
  {
    name: "lisp_decent_tunnel_packets_total",
    help: "Packets through a tunnel device: out to the overlay, or in from it.",
    labels: ["device", "direction"],
    read: tunnel("packets"),
  },
  {
    name: "lisp_decent_tunnel_bytes_total",
    help: "Bytes through a tunnel device, without the outer headers.",
    labels: ["device", "direction"],
    read: tunnel("bytes"),
  },
  {
    name: "lisp_decent_path_up",
    help: "1 where a path to another router carries data, and 0 where it does not.",
    labels: ["peer", "from"],
    read: byPath(({ state }) => (state === "unprobed" ? [] : [[Number(state === "up")]])),
  },
  {
    name: "lisp_decent_path_rtt_seconds",
    help: "The round trip of a path's last probe.",
    labels: ["peer", "from"],
    read: byPath(({ rtt }) => (rtt === undefined ? [] : [[rtt / 1000]])),
  },
  {
    name: "lisp_decent_path_loss_ratio",
    help: "The share of a path's last 20 probes that got no answer.",
    labels: ["peer", "from"],
    read: byPath(({ loss }) => (loss === undefined ? [] : [[loss / 100]])),
  },
  {
    name: "lisp_decent_path_packets_total",
    help: "Data packets on a path.",
    labels: ["peer", "from", "direction"],
    read: byPath(({ packetsOut, packetsIn }) => [
      ["out", packetsOut],
      ["in", packetsIn],
    ]),
  },
  {
    name: "lisp_decent_path_bytes_total",
    help: "Bytes on a path, without the outer headers.",
    labels: ["peer", "from", "direction"],
    read: byPath(({ bytesOut, bytesIn }) => [
      ["out", bytesOut],
      ["in", bytesIn],
    ]),
  },
  { name: "process_cpu_seconds_total", help: "User and system CPU time.", read: cpuSeconds },
  {
    name: "process_resident_memory_bytes",
    help: "Resident memory.",
    read: () => [[process.memoryUsage.rss()]],
  },
  {
    name: "process_start_time_seconds",
    help: "When the process started, in seconds since 1970.",
    read: startTime,
  },
];

/**
 * The start time according to the wall clock as it is now, which may have been set since the start. The
 * correction is rounded to whole seconds, so that the value does not jitter between scrapes.
 */
function startTime(): Sample[] {
  const step = Date.now() - performance.now() - performance.timeOrigin;
  return [[Math.round(performance.timeOrigin / 1000) + Math.round(step / 1000)]];
}

function addToRegistry(
  registry: Registry,
  { name, help, labels = [] }: Metric,
  samples: readonly Sample[],
): void {
  if (samples.length === 0) return;
  const options = { name, help, labelNames: labels, registers: [registry] };
  const metric = name.endsWith("_total") ? new Counter(options) : new Gauge(options);
  for (const sample of samples) metric.labels(...sample.slice(0, -1).map(String)).inc(Number(sample.at(-1)));
}

/**
 * Each scrape builds a new registry, so that nodes in one process share no metrics, and a series disappears
 * together with the thing that it describes.
 */
export async function scrape(node: LispNode): Promise<string> {
  const summaries = await summariesOf(node);
  const health = await healthOf(node, summaries);
  const devices = node.dataPlane ? await readDeviceTraffic() : new Map<string, DeviceTraffic>();
  const peers = listPeers(node) ?? [];
  const registry = new Registry();
  for (const metric of METRICS)
    addToRegistry(registry, metric, metric.read({ node, summaries, health, devices, peers }));
  return registry.metrics();
}
