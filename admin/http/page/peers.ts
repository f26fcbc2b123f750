/** The page's section for the paths to other routers. */

import type { LispNode } from "../../../node/node.ts";
import { listPeers, type PeerView } from "../../peers.ts";
import { formatRate } from "../../rate-text.ts";
import type { Content } from "./html.ts";
import { badge, code, counted, figure, section, shortTable, type Tone } from "./parts.ts";

const TITLES = [
  "Peer",
  "From",
  "State",
  "Round trip",
  "Loss",
  "MTU",
  "Out",
  "In",
  "Packets out",
  "Packets in",
];

function toneOf({ state, loss = 0 }: PeerView): Tone {
  if (state === "up") return loss > 0 ? "warn" : "good";
  return state === "unprobed" ? "idle" : "bad";
}

/** The paths that do not work come first, and then the busiest. */
export function peerSection(node: LispNode): Content {
  const peers = listPeers(node);
  if (!peers) return undefined;
  const isBad = (peer: PeerView): number => Number(toneOf(peer) === "bad");
  peers.sort((a, b) => isBad(b) - isBad(a) || b.rateOut + b.rateIn - a.rateOut - a.rateIn);
  const total = (key: "rateOut" | "rateIn"): string =>
    formatRate(peers.reduce((sum, peer) => sum + peer[key], 0));
  const cells = (peer: PeerView): Content[] => [
    code(peer.address),
    code(peer.from),
    badge(toneOf(peer), peer.state),
    peer.rtt !== undefined && `${peer.rtt.toFixed(1)} ms`,
    peer.loss !== undefined && `${peer.loss}%`,
    peer.mtu,
    formatRate(peer.rateOut),
    formatRate(peer.rateIn),
    figure(peer.packetsOut),
    figure(peer.packetsIn),
  ];
  const summary =
    peers.length > 0
      ? `${counted(peers.length, "path")} · ${total("rateOut")} out · ${total("rateIn")} in`
      : "none in the last minute";
  return section("peers", "Traffic", summary, shortTable(TITLES, peers, cells, "show peers"));
}
