/** Opens DNCP's sockets on this machine. */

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
import { interfaceAddress } from "../host/system/udp-socket.ts";
import { formatIp, type Ip, parseIp } from "../wire/ip.ts";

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

async function openDiscovery(transport: DgramTransport, rloc: Ip, device: string): Promise<Discovery> {
  const group = rloc.length === 4 ? GROUPS.ipv4 : GROUPS.ipv6;
  interfaceAddress(device, group);
  const from = await transport.bind({ ip: rloc, port: DNCP_PORT });
  transport.join(group, { device, ttl: 1 });
  return {
    send(bytes) {
      transport.begin().bytes(bytes);
      transport.send(from, { ip: group, port: DNCP_PORT });
    },
    onDatagram: (receive) =>
      transport.onDatagram(({ buffer, start, end, from: { ip } }) =>
        receive(buffer.subarray(start, end), ip),
      ),
  };
}

/** A socket that cannot be opened is reported as a configuration error at the key that asked for it. */
export async function openDncp(
  { config, source }: Loaded,
  dncp: DncpConfig,
  { disk, knownTime }: { readonly disk: Disk; readonly knownTime: KnownTime },
  report: { readonly sendError: (error: unknown) => void; readonly fault: (error: unknown) => void },
): Promise<Reloadable & { streams: TlsStreams; close(): Promise<unknown> }> {
  const rlocs = config.rlocs.map(({ address }) => address);
  const [first = new Uint8Array(4)] = rlocs;
  const credentials = await credentialsOf(dncp, disk, formatIp(first));
  const transport = new DgramTransport(DNCP_PORT);
  transport.onSendError((_to, cause) => report.sendError(`DNCP discovery: ${cause}`));
  const refuse =
    (path: string[], remedy: string) =>
    (error: unknown): undefined =>
      void source.error(path, `${errorMessage(error)}; ${remedy}`);
  const discovery = dncp.device
    ? await openDiscovery(transport, first, dncp.device).catch(
        refuse(["dncp", "interface"], "bring it up, or name another"),
      )
    : undefined;
  const streams = new TlsStreams(credentials, discovery, knownTime, report.fault);
  for (const rloc of rlocs)
    await streams.listen(rloc).catch(refuse(["dncp"], `DNCP needs TCP port ${DNCP_PORT} of each rloc`));
  const prepare: Reloadable["prepare"] = async (next) => {
    try {
      const setup = streams.prepare(await credentialsOf(next.config.dncp ?? dncp, disk, formatIp(first)));
      return { commit: () => streams.use(setup) };
    } catch (error) {
      next.source.error(["dncp"], `TLS cannot use these credentials: ${errorMessage(error)}`);
      return { commit: () => undefined };
    }
  };
  return { streams, prepare, close: () => Promise.all([streams.close(), transport.close()]) };
}
