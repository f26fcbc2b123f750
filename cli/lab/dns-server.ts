import { type Answer, AUTHORITATIVE_ANSWER, decode, encode } from "dns-packet";
import { bindUdp, createUdpSocket } from "../../host/system/udp-socket.ts";
import { type Endpoint, formatIp, type Ip } from "../../wire/ip.ts";

const NXDOMAIN = 3;
const TTL = 60;

/** Addresses by lower-case name. */
export type Zone = ReadonlyMap<string, readonly Ip[]>;

export function answerQuery(zone: Zone, query: Uint8Array): Uint8Array {
  const { id, questions = [] } = decode(Buffer.from(query));
  const { name = "", type } = questions[0] ?? {};
  const addresses = zone.get(name.toLowerCase());
  const answers = (addresses ?? [])
    .map((ip): Answer => ({ name, type: ip.length === 4 ? "A" : "AAAA", ttl: TTL, data: formatIp(ip) }))
    .filter((answer) => answer.type === type);
  return encode({
    type: "response",
    id,
    flags: AUTHORITATIVE_ANSWER | (addresses ? 0 : NXDOMAIN),
    questions,
    answers,
  });
}

/** Just enough of a DNS server for a pull system in a lab, on `port` of `ip` or a free one. */
export async function serveZone(
  ip: Ip,
  zone: Zone,
  port = 0,
): Promise<{ endpoint: Endpoint; close(): Promise<void> }> {
  const socket = createUdpSocket(ip);
  const endpoint = { ip, port: await bindUdp(socket, ip, port) };
  socket.socket.on("message", (query, peer) => {
    try {
      socket.socket.send(answerQuery(zone, query), peer.port, peer.address, () => undefined);
    } catch {
      // Not a DNS query.
    }
  });
  return { endpoint, close: () => socket.close() };
}
