// Other makers' packets, through the built `decode`, with tshark as a second opinion.
import { describe, expect, test } from "vitest";
import { cliJson, execute } from "../support/processes.ts";
import { need, reference } from "../support/tools.ts";

const KEYS = ["test-key", "test-key-1", "site1-key", "site2-key", "site3-key"].flatMap((key) => [
  "--key",
  key,
]);
const NAT = /NAT traversal/;
const ENCRYPTED = /encrypted/;

describe.each([
  // Frame 48 of the classic capture was signed with a wrong key on purpose.
  ["lispers-classic.pcap", 96, { 1: ENCRYPTED, 68: NAT, 79: ENCRYPTED, 95: NAT, 96: NAT }, [48]],
  ["lispers-pull.pcap", 48, {}, []],
  ["lispers-push-underlay.pcap", 12, {}, []],
  ["lispers-push-replicated-converged.pcap", 666, {}, []],
  ["oor-all.pcap", 126, { 91: NAT, 92: NAT }, []],
  ["cisco-ios15-lisp-icmp-ping.pcapng", 2, {}, []],
  ["ndpi-lisp_registration.pcap", 16, {}],
  ["tcpdump-lisp_eid_notify.pcap", 4, { 3: /I bit is set, but no whole xTR-ID/ }],
  ["tcpdump-lisp_eid_register.pcap", 2, {}],
  ["tcpdump-lisp_ipv6.pcap", 2, {}],
])("%s", (name, count, refused, badMacs) => {
  test("every packet decodes or is refused for the right reason, and known keys verify", async (context) => {
    const packets = await cliJson("decode", reference(context, "captures", name), ...KEYS);
    expect(packets).toHaveLength(count);
    const errors = Object.fromEntries(packets.flatMap(({ frame, error }) => (error ? [[frame, error]] : [])));
    const expected = Object.entries(refused).map(([frame, reason]) => [frame, expect.stringMatching(reason)]);
    expect(errors).toEqual(Object.fromEntries(expected));
    const invalid = packets.filter((packet) => (packet.message ?? packet).mac === "invalid");
    if (badMacs) expect(invalid.map(({ frame }) => frame)).toEqual(badMacs);
  });

  test("tshark finds the same frames and nonces", async (context) => {
    const file = reference(context, "captures", name);
    const filter = "(udp.port == 4341 || udp.port == 4342) && (lisp-data || !icmp)";
    const fields = ["-T", "fields", "-e", "frame.number", "-e", "lisp.nonce"];
    const { stdout } = await execute([need(context, "tshark"), "-n", "-r", file, "-Y", filter, ...fields]);
    const theirs = new Map(
      stdout
        .trim()
        .split("\n")
        .map((line) => line.split("\t")),
    );
    const packets = await cliJson("decode", file);
    expect(packets.map(({ frame }) => String(frame))).toEqual([...theirs.keys()]);
    for (const { frame, ...packet } of packets) {
      const { nonce } = packet.message ?? packet;
      if (nonce && theirs.get(String(frame))) expect(`0x${nonce}`).toBe(theirs.get(String(frame)));
    }
  });
});
