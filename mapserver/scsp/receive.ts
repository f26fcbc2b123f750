import type { Context } from "../../host/context.ts";
import type { Datagram } from "../../host/host.ts";
import { readPacket } from "./packet.ts";
import { familyOf, type ScspServer } from "./scsp-server.ts";

/** Hands a datagram on SCSP's port to the server of the mapping system that it is for. Never throws. */
export function receiveScsp(
  context: Pick<Context, "drops">,
  all: readonly ScspServer[],
  datagram: Datagram,
): void {
  try {
    deliver(context, all, datagram);
  } catch (error) {
    context.drops.countError(error, datagram.from);
  }
}

function deliver(
  { drops }: Pick<Context, "drops">,
  all: readonly ScspServer[],
  { buffer, start, end, from, to }: Datagram,
): void {
  const bytes = buffer.subarray(start, end);
  const candidates = all.filter((server) => server.hasPeer(from.ip));
  if (!candidates[0]) {
    // For a moment this is normal, while two nodes learn of each other.
    drops.tally("not-a-peer", "an SCSP packet from an address that is not among this node's peers");
    for (const server of all)
      if (server.seeksPeers) server.onUnknownSender(readPacket(bytes), bytes, from.ip);
    return;
  }
  const packet = readPacket(bytes);
  const server = all.find(({ family }) => family === familyOf(packet)) ?? candidates[0];
  const refusal = server.receive(packet, bytes, from.ip, to.ip);
  if (refusal) drops.count(refusal.reason, from, () => `an SCSP packet: ${refusal.detail()}`);
}
