/** Opens DNCP's sockets on this machine. */

import { hostname } from "node:os";
import { sha256 } from "@noble/hashes/sha2.js";
import { utf8ToBytes } from "@noble/hashes/utils.js";
import type { Loaded } from "../config/load.ts";
import type { Reloadable } from "../config/reloadable.ts";
import type { DncpConfig } from "../decent/dncp/options.ts";
import { errorMessage } from "../host/errors.ts";
import type { Disk } from "../host/host.ts";
import type { Discovery } from "../host/streams.ts";
import { DgramTransport } from "../host/system/dgram-transport.ts";
import type { KnownTime } from "../host/system/known-time.ts";
import { selfSigned } from "../host/system/self-signed.ts";
import { type Credentials, DNCP_PORT, TlsStreams } from "../host/system/tls-streams.ts";
import { formatIp, type Ip, parseIp } from "../wire/ip.ts";
import type { RlocListener } from "./machine.ts";
import { ListenError, type SystemMachine } from "./machine.ts";

/**
 * The multicast groups for discovering peers. Neither is assigned to DNCP: the IPv4 one is administratively
 * scoped, and the IPv6 one is for experiments (RFC 4727).
 */
const GROUPS = { ipv4: parseIp("239.255.43.44"), ipv6: parseIp("ff02::114") };

async function credentialsOf({ trust }: DncpConfig, disk: Disk, name: string): Promise<Credentials> {
  if (trust.method === "pki") return { cert: trust.cert, key: trust.key, ca: trust.ca };
  if (trust.method === "consensus") return trust.identity ?? selfSigned(disk, name);
  return {
    keys: new Map(
      trust.keys.map((key) => [`key-id ${key.id}`, key.hmac(sha256).of(utf8ToBytes("DNCP TLS PSK"))]),
    ),
  };
}

/** Discovery from the first RLOC. It joins again when that address or the interface changes. */
function openDiscovery(transport: DgramTransport, machine: SystemMachine, device: string): Discovery {
  let current: { readonly state: string; readonly from: Ip; readonly group: Ip; leave(): void } | undefined;
  const follow = (): void => {
    const link = machine.links.find(({ name }) => name === device);
    const [from] = machine.listening;
    const state = JSON.stringify([from, link]);
    if (state === current?.state) return;
    current?.leave();
    const group = from?.length === 16 ? GROUPS.ipv6 : GROUPS.ipv4;
    current =
      from && link?.working
        ? { state, from, group, leave: transport.join(group, { device, ttl: 1 }) }
        : undefined;
  };
  machine.watch(follow);
  follow();
  return {
    send(bytes) {
      if (!current) return;
      transport.begin().bytes(bytes);
      transport.send({ ip: current.from, port: DNCP_PORT }, { ip: current.group, port: DNCP_PORT });
    },
    onDatagram: (receive) =>
      transport.onDatagram(({ buffer, start, end, from: { ip } }) =>
        receive(buffer.subarray(start, end), ip),
      ),
  };
}

/** A socket that cannot be opened is reported as a configuration error at the key that asked for it. */
export async function openDncp(
  { source }: Loaded,
  dncp: DncpConfig,
  {
    disk,
    knownTime,
    machine,
  }: { readonly disk: Disk; readonly knownTime: KnownTime; readonly machine: SystemMachine },
  report: { readonly sendError: (error: unknown) => void; readonly fault: (error: unknown) => void },
): Promise<Reloadable & { streams: TlsStreams; close(): Promise<unknown> }> {
  const name = machine.listening.map(formatIp)[0] ?? hostname();
  const credentials = await credentialsOf(dncp, disk, name);
  const transport = new DgramTransport(DNCP_PORT);
  transport.onSendError((_to, cause) => report.sendError(`DNCP discovery: ${cause}`));
  const discovery = dncp.device ? openDiscovery(transport, machine, dncp.device) : undefined;
  const streams = new TlsStreams(credentials, discovery, knownTime, report.fault);
  const listener: RlocListener = {
    async open(ip) {
      const refuse =
        (protocol: string) =>
        (error: unknown): never => {
          throw new ListenError(`${protocol} port ${DNCP_PORT}`, ip, error);
        };
      await streams.listen(ip).catch(refuse("TCP"));
      if (discovery) await transport.bind({ ip, port: DNCP_PORT }).catch(refuse("UDP"));
    },
    async close(ip) {
      streams.unlisten(ip);
      await transport.unbind(ip);
    },
  };
  for (const ip of machine.listening)
    await listener.open(ip).catch((error: unknown) => source.error(["dncp"], errorMessage(error)));
  machine.listeners.push(listener);
  const prepare: Reloadable["prepare"] = async (next) => {
    try {
      const setup = streams.prepare(await credentialsOf(next.config.dncp ?? dncp, disk, name));
      return { commit: () => streams.use(setup) };
    } catch (error) {
      next.source.error(["dncp"], `TLS cannot use these credentials: ${errorMessage(error)}`);
      return { commit: () => undefined };
    }
  };
  return { streams, prepare, close: () => Promise.all([streams.close(), transport.close()]) };
}
