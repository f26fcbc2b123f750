// Runs the built engine on the interface that is named, and prints each network state hash with its number of nodes.
import { createSocket } from "node:dgram";
import { Engine } from "../../dist/decent/dncp/engine.js";
import { tlv } from "../../dist/decent/dncp/tlv.js";
import { SystemClock } from "../../dist/host/system/clock.js";
import { SystemRandom } from "../../dist/host/system/random.js";
import { HNCP, HNCP_GROUP, HNCP_PORT } from "./hncp.js";

const [device, linkLocal] = process.argv.slice(2);
const open = (address) =>
  createSocket({ type: "udp6", reuseAddr: true }).bind(HNCP_PORT, `${address}%${device}`);
const [unicast, multicast] = [open(linkLocal), open(HNCP_GROUP)];
const engine = new Engine({ clock: new SystemClock(console.error), random: new SystemRandom() }, HNCP, {
  id: "0badcafe",
  onChange: () => console.log(engine.hash, engine.nodes.length),
  onRefusal: console.error,
});
const endpoint = engine.addEndpoint({
  id: 7,
  secure: false,
  multicast: (bytes) => unicast.send(bytes, HNCP_PORT, `${HNCP_GROUP}%${device}`),
});
// HNCP's Version TLV, and a private one that the others must keep without knowing it.
engine.publish([tlv(32, new Uint8Array(4), Buffer.from("lisp-decent")), tlv(800, Buffer.from("odd"))]);
multicast.on("listening", () => multicast.addMembership(HNCP_GROUP, `::%${device}`));
for (const socket of [unicast, multicast]) {
  socket.on("message", (bytes, { address, port }) => {
    if (address !== `${linkLocal}%${device}`)
      engine.receive(
        endpoint,
        bytes,
        { send: (reply) => unicast.send(reply, port, address) },
        socket === multicast,
      );
  });
}
