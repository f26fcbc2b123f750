/** `doctor EID`: follows one destination the whole way, and stops at the first step that fails. */

import type { TunnelConfig } from "../../config/config.ts";
import { isShared } from "../../config/tunnel.ts";
import type { Alarm, Clock } from "../../host/host.ts";
import type { LispNode } from "../../node/node.ts";
import { DATA_HEADER_SIZE } from "../../wire/data-header.ts";
import { formatAddress } from "../../wire/describe.ts";
import type { Eid } from "../../wire/eid.ts";
import { covers, firstAddress, isIpEid } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { CONTROL_PORT, DATA_PORT, formatIp, TextError } from "../../wire/ip.ts";
import { udpOverhead } from "../../wire/udp.ts";
import type { Reachability } from "../../xtr/data/reachability.ts";
import type { Route } from "../../xtr/data/route.ts";
import type { Outcome } from "../../xtr/itr/itr.ts";
import { type Finding, loss, note, ok, problem } from "./finding.ts";
import { localSubnets } from "./lans.ts";
import { addressText, describeWay, NO_TUNNEL, pathFault } from "./traffic.ts";

const POLL = 50;
/** The longest wait for the probes, and then for the search for the MTU, in milliseconds. */
const PATIENCE = 6000;

function waitUntil(clock: Clock, condition: () => boolean): Promise<void> {
  const deadline = clock.now() + PATIENCE;
  return new Promise((resolve) => {
    const alarm: Alarm = clock.alarm(() =>
      condition() || clock.now() >= deadline ? resolve() : alarm.by(clock.now() + POLL),
    );
    alarm.by(0);
  });
}

function checkRoute(node: LispNode, tunnel: TunnelConfig, eid: Eid, isOwn: boolean): Finding {
  const subject = addressText(eid);
  const source = localSubnets(node).find(
    (lan) => lan.tunnel === tunnel && lan.address.length === eid.bytes.length,
  )?.address;
  const way = isShared(tunnel) ? node.host.inspector?.route(eid.bytes, source) : undefined;
  const isCovered = tunnel.routes.some((route) => covers({ ...route, iid: eid.iid }, eid));
  const entersTunnel = way ? way.kind === "device" && way.device === tunnel.device : isCovered && !isOwn;
  if (isOwn && (entersTunnel || way?.kind === "none"))
    return problem(
      "routing",
      subject,
      "it is one of this router's EIDs, and the kernel has no route to it; add one, or correct eids",
    );
  if (isOwn)
    return ok(
      "routing",
      subject,
      `it is one of this router's EIDs${way ? `, and the kernel ${describeWay(way)}` : ""}`,
    );
  if (entersTunnel) return ok("routing", subject, `the kernel routes it into ${tunnel.device}`);
  // The kernel leads an address with no mapping past the tunnel, which the next step reports.
  if (isCovered && !node.systems.answering(eid).routes.find(eid)?.hops.length)
    return ok("routing", subject, "tunnel.routes covers it");
  const mend = isCovered
    ? 'remove the route or the rule that "ip route get" shows'
    : "add its prefix to tunnel.routes";
  return problem(
    "routing",
    subject,
    `${way ? `the kernel ${describeWay(way)}, and not into` : "it is not routed into"} ${tunnel.device}; ${mend}`,
  );
}

async function findRoute({ systems, host }: LispNode, eid: Eid): Promise<Route | string> {
  if (systems.startCoreLookup(eid)) await new Promise<void>((resolve) => systems.afterCore(eid, resolve));
  const { routes, itr } = systems.answering(eid);
  const outcome = routes.find(eid)
    ? undefined
    : await new Promise<Outcome>((resolve) => itr.resolve(eid, resolve));
  const live = routes.find(eid);
  const copy = host.nerd?.match(eid, live?.record);
  return (
    (copy ? routes.ofCopy(copy.record) : live) ??
    (outcome && "failure" in outcome ? outcome.failure : "its answer may not be kept")
  );
}

function checkMapping(eid: Eid, route: Route | string): Finding {
  const subject = addressText(eid);
  if (typeof route === "string") return problem("mapping", subject, `the lookup fails: ${route}`);
  const { record, hops } = route;
  const locators = record.locators.map(({ address }) => formatAddress(address)).join(", ");
  if (!locators)
    return problem(
      "mapping",
      subject,
      "no router registers it, so it is not tunnelled; add its prefix to the eids of its router, and run doctor there",
    );
  if (hops.length === 0)
    return problem(
      "mapping",
      subject,
      `this router can use none of its locators (${locators}); the two need an address family in common, and a priority below 255`,
    );
  return ok("mapping", subject, `${formatEid(record.eid)} is at ${locators}`);
}

async function checkPaths(
  node: LispNode,
  reachability: Reachability,
  tunnel: TunnelConfig,
  { record, hops }: Route,
): Promise<Finding[]> {
  const { clock } = node.context;
  if (!node.config.probing)
    return [note("path", "this node", "rloc-probe is off, so the paths are not tested")];
  const alternatives = hops.map(({ address }) => address);
  const paths = hops
    .toSorted((a, b) => a.priority - b.priority)
    .flatMap(({ address }) => reachability.need(address, record.eid, alternatives).paths);
  const since = clock.now();
  reachability.probeNow(paths);
  await waitUntil(clock, () => paths.every(({ probedAt }) => probedAt > since));
  const best = paths.find(({ state }) => state === "up");
  const findings = paths.map((path) => {
    const subject = formatIp(path.to);
    if (path.state !== "up") return (best ? problem : loss)("path", subject, pathFault(path));
    if (path.noTunnel) return loss("path", subject, NO_TUNNEL);
    return ok(
      "path",
      subject,
      `from ${formatIp(path.from)} it answers for ${formatEid(record.eid)} on UDP port ${path.dataProbes ? DATA_PORT : CONTROL_PORT}, in ${path.rtt?.toFixed(1)} ms`,
    );
  });
  if (!best || best.noTunnel) return findings;
  const overhead = udpOverhead(best.to) + DATA_HEADER_SIZE;
  const mtuNow = (): number =>
    reachability.mtuOf(best, clock.now(), tunnel.mtu + overhead, tunnel.mtu + overhead);
  if (Number.isFinite(best.checkMtuAt)) best.checkMtuAt = 0;
  mtuNow();
  await waitUntil(clock, () => Number.isFinite(best.checkMtuAt));
  const source = best.dataProbes ? "as probes have found" : "as far as the kernel knows";
  return [
    ...findings,
    ok(
      "mtu",
      formatIp(best.to),
      `the path carries packets of ${Math.min(mtuNow() - overhead, tunnel.mtu)} bytes through the tunnel, ${source}`,
    ),
  ];
}

export async function follow(node: LispNode, prefix: Eid): Promise<Finding[]> {
  if (!isIpEid(prefix))
    throw new TextError(`${formatEid(prefix)} carries no unicast traffic; give an IPv4 or IPv6 address`);
  const eid = firstAddress(prefix);
  const tunnel = node.config.tunnels.find(({ instance }) => instance === eid.iid);
  if (!tunnel || !node.dataPlane)
    return [problem("routing", addressText(eid), "this router has no tunnel for it; add a tunnel block")];
  const route = await findRoute(node, eid);
  const isOwn = node.systems.all.some(
    ({ store }) =>
      (store.match("local", eid)?.eid.length ?? -1) >=
      (typeof route === "string" ? 0 : route.record.eid.length),
  );
  const steps = [checkRoute(node, tunnel, eid, isOwn)];
  if (isOwn || steps[0]?.level !== "ok") return steps;
  steps.push(checkMapping(eid, route));
  if (typeof route === "string" || route.hops.length === 0) return steps;
  return [...steps, ...(await checkPaths(node, node.dataPlane.reachability, tunnel, route))];
}
