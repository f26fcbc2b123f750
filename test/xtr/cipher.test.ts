// The place for encryption in the data plane, tried with a toy cipher.
import { expect, test } from "vitest";
import { writeSegment } from "../../wire/segment.ts";
import { SITES } from "../support/peer.ts";
import { Sim, START_GRACE } from "../support/sim.ts";
import { isData, udpPacket } from "../support/sim-tunnels.ts";
import { hex, range } from "../support/tools.ts";

const sumOf = (bytes) => bytes.reduce((sum, byte) => (sum + byte) & 0xff, 0);
const invert = (bytes) => bytes.set(bytes.map((byte) => ~byte));

/** Four bytes of the receiver's address, the inverted packet, and the sum of its bytes. */
const TOY = {
  before: 4,
  after: 1,
  seal({ to }, buffer, start, end) {
    const inner = buffer.subarray(start + 12, end - 1);
    buffer.set(to, start + 8);
    buffer[end - 1] = sumOf(inner);
    invert(inner);
  },
  open({ buffer, start, end }) {
    const inner = buffer.subarray(start + 12, end - 1);
    invert(inner);
    if (sumOf(inner) !== buffer[end - 1]) return { reason: "bad-mac", detail: () => "a wrong sum" };
    return { buffer, start: start + 12, end: end - 1 };
  },
};

function setUp(ciphers = [TOY, TOY]) {
  const sim = new Sim();
  const routers = ciphers.map((cipher, index) =>
    sim.start(
      {
        rloc: `192.0.2.${index + 1}`,
        sites: SITES,
        eids: [`10.${index + 1}.0.0/24`],
        "map-servers": "192.0.2.1",
        tunnel: { routes: ["10.0.0.0/8"] },
      },
      new Map(),
      { clockError: 0, cipher },
    ),
  );
  sim.run(START_GRACE);
  sim.trace = [];
  return { sim, routers };
}

test("each segment of a packet with TCP offload is sealed, and opened, by itself", () => {
  const {
    sim,
    routers: [from, to],
  } = setUp();
  const headers = hex(
    "4500 2ee0 0001 4000 4006 0000 0a010002 0a020002 1000 2000 00000001 00000001 5018 ffff 0000 0000",
  );
  const buffer = Uint8Array.from([...headers, ...range(10_500).map((n) => n % 251)]);
  const offload = { segmentSize: 1000, transportOffset: 20, count: 11, largest: 1040 };
  from.tunnels.inject(buffer, "lisp0", offload);
  sim.run(100);

  const bytes = new Uint8Array(2000);
  const packet = { buffer, start: 0, end: buffer.length, ...offload };
  const segments = range(11).map((n) =>
    bytes.slice(0, writeSegment(packet, n, { bytes, view: new DataView(bytes.buffer) }, 0)),
  );
  const sent = sim.trace.filter(isData).map((datagram) => datagram.bytes);
  expect(sent.map((each) => [each.length, ...each.subarray(8, 13)])).toEqual(
    segments.map(({ length }) => [length + 13, 192, 0, 2, 2, 0xba]),
  );
  expect(to.tunnels.delivered).toEqual(segments);
});

test("the cipher's bytes count against the path's MTU", () => {
  const {
    sim,
    routers: [from],
  } = setUp();
  from.tunnels.inject(udpPacket("10.1.0.2", "10.2.0.2", { size: 1464 - 28, df: true }));
  sim.run(100);
  const [icmp] = from.tunnels.delivered;
  expect((icmp[26] << 8) | icmp[27]).toBe(1464 - 5);
});

test("a packet that does not open is counted, and not delivered", () => {
  const {
    sim,
    routers: [from, to],
  } = setUp([undefined, TOY]);
  from.tunnels.inject(udpPacket("10.1.0.2", "10.2.0.2"));
  sim.run(100);
  expect([to.drops["bad-mac"], to.tunnels.delivered]).toEqual([1, []]);
});
