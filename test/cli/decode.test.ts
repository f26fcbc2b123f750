import { expect, test } from "vitest";
import { parseIp } from "../../wire/ip.ts";
import { writeMapReply } from "../../wire/map-reply.ts";
import { eidAd, protect, seal } from "../support/openssl-sec.ts";
import { ipFrame, pcap } from "../support/pcap.ts";
import { encode, KEY, nonceOf, record, signed } from "../support/peer.ts";
import { cli, cliJson, execute, jsonLines, Lab } from "../support/processes.ts";
import { Sim } from "../support/sim.ts";
import { hex, need } from "../support/tools.ts";

const endpoint = (address, port) => ({ ip: parseIp(address), port });
const frameOf = (bytes, port = 4342) =>
  ipFrame({ from: endpoint("192.0.2.1", 999), to: endpoint("192.0.2.2", port), bytes });
const REGISTER = frameOf(signed("map-register", record("'a\x1b[2J'", "192.0.2.1"), { nonce: nonceOf(7) }));
const write = (bytes) => new Lab().write("capture", bytes);

test("frames keep their numbers, bad ones say why, and names stay text", async () => {
  const file = write(pcap([frameOf(hex("00"), 53), REGISTER, frameOf(hex("38")), REGISTER.subarray(0, 50)]));
  expect(await cliJson("decode", file, "--key", KEY)).toMatchObject([
    { frame: 2, type: "map-register", mac: "valid", source: "192.0.2.1:999" },
    { frame: 3, error: expect.stringMatching(/truncated/) },
    { frame: 4, error: expect.stringMatching(/the capture lacks/) },
  ]);
  const { stdout } = await cli("decode", file, "--key", "wrong");
  expect(stdout).toContain("MAC invalid\n  'a\\u{1b}[2J'");
});

test.each([
  ["Ethernet with a VLAN tag", 1, `${"00".repeat(12)} 8100 0005 0800`],
  ["Linux cooked", 113, `${"00".repeat(14)} 0800`],
  ["Linux cooked, version 2", 276, `0800 ${"00".repeat(18)}`],
  ["BSD loopback", 0, "02000000"],
])("%s", async (_, linkType, header) => {
  const file = write(pcap([Buffer.concat([hex(header), REGISTER])], linkType));
  expect(await cliJson("decode", file)).toMatchObject([{ frame: 1, type: "map-register", mac: "unchecked" }]);
});

test.for(["pcapng", "nsecpcap"])("%s as editcap writes it reads the same", async (format, context) => {
  const file = write(pcap([REGISTER, REGISTER]));
  await execute([need(context, "editcap"), "-F", format, file, `${file}.converted`]);
  expect(await cliJson("decode", `${file}.converted`)).toEqual(await cliJson("decode", file));
});

test("fragments are put together, in any order", async () => {
  const fragment = (start, end, position) => {
    const bytes = Buffer.concat([REGISTER.subarray(0, 20), REGISTER.subarray(20 + start, end && 20 + end)]);
    bytes.writeUInt16BE(bytes.length, 2);
    bytes.writeUInt16BE(position, 6);
    return bytes;
  };
  const file = write(pcap([fragment(40, undefined, 5), fragment(0, 40, 0x2000)]));
  expect(await cliJson("decode", file, "--key", KEY)).toMatchObject([{ frame: 2, mac: "valid" }]);
});

test("a file that is cut short gives its whole frames, and then fails", async () => {
  const { status, stdout, stderr } = await cli(
    "decode",
    "--json",
    write(pcap([REGISTER, REGISTER]).subarray(0, -5)),
  );
  expect([status, jsonLines(stdout).length, stderr]).toEqual([
    1,
    1,
    expect.stringMatching(/cut short after frame 1/),
  ]);
});

test("LISP-SEC's Authentication Data is shown, and the request inside it is read", async () => {
  const otk = Buffer.alloc(16, 1);
  const ad = eidAd(["10.1.0.0/24"], otk, { cantSign: true });
  const request = protect(new Sim().peer("192.0.2.7").ecm("10.1.0.9"), otk, KEY, { keyId: 3, ad });
  const reply = encode((to) =>
    writeMapReply(to, { flags: 0, nonce: nonceOf(1), records: [record("10.1.0.0/24")] }),
  );
  const file = write(pcap([frameOf(request), frameOf(seal(reply, ad, otk))]));
  const signed = { vouched: ["10.1.0.0/24"], etrCantSign: true };
  expect(await cliJson("decode", file)).toMatchObject([
    { lispSec: { keyId: 3, wrapId: 2, ...signed }, message: { eids: ["10.1.0.9/32"] } },
    { lispSec: signed, flags: ["security"] },
  ]);
  expect((await cli("decode", file)).stdout).toContain(
    "lisp-sec key-id 3 vouched for 10.1.0.0/24 [etr-cant-sign]",
  );
});
