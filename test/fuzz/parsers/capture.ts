/** Capture files, from their bytes to what `decode` prints. */
import { ok } from "node:assert";
import { DatagramFinder } from "../../../cli/capture/datagrams.ts";
import { dissect } from "../../../cli/capture/dissect.ts";
import { CaptureError, type Frame, framesOf } from "../../../cli/capture/file.ts";
import { packetLines } from "../../../cli/capture/text.ts";
import { writePacket } from "../../../mapserver/scsp/packet.ts";
import { SCSP_PORT } from "../../../mapserver/scsp/scsp-server.ts";
import { Key } from "../../../wire/auth.ts";
import { CONTROL_INSTANCE } from "../../../wire/data-header.ts";
import { CONTROL_PORT, DATA_PORT, parseIp, TextError } from "../../../wire/ip.ts";
import { controlPacket, scspPacket } from "../../support/arbitraries.ts";
import { fragmentsOf, pcapng, sourceOf } from "../../support/captures.ts";
import { ipFrame, pcap } from "../../support/pcap.ts";
import { encode, KEY } from "../../support/peer.ts";
import type { Dice } from "../dice.ts";
import { encapsulated } from "../packets.ts";
import { attempt, type Parser } from "../parser.ts";

const KEYS = [new Key(0, KEY)];
const ETHERNET = 1;
const VLAN_HEADER = Buffer.from(`${"00".repeat(12)}810000050800`, "hex");

function frameOf(bytes: Uint8Array, port: number, address = "192.0.2.1"): Uint8Array {
  const ip = parseIp(address);
  return ipFrame({ from: { ip, port }, to: { ip, port }, bytes });
}

function files(dice: Dice): Uint8Array[] {
  const sync = dice.sample(scspPacket, 30).map((each) => encode((writer) => writePacket(writer, each)));
  return dice.sample(controlPacket, 30).flatMap((message) => {
    const frame = frameOf(message, CONTROL_PORT);
    const toGroup = frameOf(encapsulated({ iid: CONTROL_INSTANCE }, frame), DATA_PORT, "2001:db8::1");
    return [
      pcap([Buffer.concat([VLAN_HEADER, frame])], ETHERNET),
      pcap(fragmentsOf(frame, 128).reverse()),
      pcapng([toGroup, frameOf(dice.pick(sync), SCSP_PORT)], dice.oneIn(2)),
    ];
  });
}

function printAll(frames: Iterable<Frame>, size: number): true {
  const finder = new DatagramFinder();
  for (const frame of frames) {
    ok(frame.bytes.length < size, "a frame is larger than its file");
    const captured = finder.find(frame);
    if (!captured) continue;
    const packet = dissect(captured, KEYS);
    ok(JSON.stringify(packet) !== "{}" && packetLines("", packet)[0], "a packet has neither type nor error");
  }
  return true;
}

export const CAPTURE_PARSER: Parser = {
  name: "capture",
  share: 200,
  samples: files,
  check(input) {
    const frames = attempt(TextError, () => framesOf(sourceOf(input), "capture"));
    return (frames && attempt(CaptureError, () => printAll(frames, input.length))) ?? false;
  },
};
