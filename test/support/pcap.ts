import { writeUdp } from "../../wire/udp.ts";
import { encode } from "./peer.ts";

const RAW_IP = 101;

function words(...values) {
  return Buffer.from(Uint32Array.from(values).buffer);
}

export function pcap(frames, linkType = RAW_IP) {
  const records = frames.flatMap((frame, index) => [words(index, 0, frame.length, frame.length), frame]);
  return Buffer.concat([words(0xa1b2c3d4, 0x00040002, 0, 0, 0x40000, linkType), ...records]);
}

/** A packet of the simulator as it would be on the wire. */
export function ipFrame({ from, to, bytes }) {
  return encode((writer) => writeUdp(writer, from, to, () => writer.bytes(bytes)));
}
