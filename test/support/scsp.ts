import { readPacket } from "../../mapserver/scsp/packet.ts";
import { SITES } from "./peer.ts";

export const SYNC_KEY = "sync-secret";
export const address = (n) => `192.0.2.${n}`;

/** A plain Map-Server at host `n` that aligns with the hosts `peers`. */
export function server(sim, n, peers, { scsp, ...settings } = {}) {
  return sim.start({
    rloc: address(n),
    sites: SITES,
    scsp: { key: SYNC_KEY, peers: peers.map(address), ...scsp },
    ...settings,
  });
}

export const isAligned = (node) =>
  node
    .show("sync")
    .every(({ alignment, queued, wanted }) => alignment === "aligned" && queued + wanted === 0);

/** Hosts 1 to `count`, each a neighbour of the next, once they are aligned. */
export function line(sim, count, settings) {
  const hosts = Array.from({ length: count }, (_, index) => index + 1);
  const nodes = hosts.map((n) =>
    server(
      sim,
      n,
      hosts.filter((other) => Math.abs(other - n) === 1),
      settings,
    ),
  );
  sim.until(() => nodes.every(isAligned), 60_000);
  return nodes;
}

/** As after `kill -9` and the loss of the state directory. */
export function restartEmpty(node) {
  node.kill();
  return node.sim.start(node.settings);
}

export const isolate =
  (n) =>
  ({ from, to }) =>
    from.port === 4343 && (from.ip[3] === n || to.ip[3] === n);

/** The SCSP packets of one type in a trace. */
export function packetsIn(trace, type) {
  return trace
    .filter(({ to, bytes }) => to.port === 4343 && bytes[1] === type)
    .map((each) => ({ ...each, ...readPacket(each.bytes) }));
}

/** The forms of the CSA records in a trace. */
export function formsIn(trace) {
  const formOf = ({ isNull, body }) => (isNull ? "null" : body[4] & 0x80 ? "refresh" : "full");
  return packetsIn(trace, 2).flatMap(({ records }) => records.map(formOf));
}

export function withChecksum(packet) {
  const bytes = Uint8Array.from(packet).fill(0, 4, 6);
  const total = bytes.reduce((sum, byte, index) => sum + byte * (index % 2 ? 1 : 256), 0);
  new DataView(bytes.buffer).setUint16(4, 0xffff - (total % 0xffff || 0xffff));
  return bytes;
}
