// Inputs that are easy to get wrong, each with its right result.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import * as client from "../../cli/client.ts";
import { tableFromNode } from "../../cli/commands/nerd/input.ts";
import { Signature } from "../../nerd/format/pkcs7.ts";
import { Family, groupEid, makeEid } from "../../wire/eid.ts";
import { formatEid, parseEid } from "../../wire/eid-text.ts";
import { KEY, record } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { hex, ROOT } from "../support/tools.ts";

const nameOf = (text) => makeEid(0, Family.name, new TextEncoder().encode(text));

test.each([
  ["a\x1b", "'a\\u{1b}'"],
  ["a\\u{1b}", "'a\\\\u{1b}'"],
  ["\ufeffa", "'\\u{feff}a'"],
])("the name %j is printed as %s, and read back", (name, text) => {
  expect(formatEid(nameOf(name))).toBe(text);
  expect(parseEid(text)).toEqual(nameOf(name));
});

test("an escape that is no character stands for itself, and one for NUL is refused", () => {
  expect(parseEid("'\\u{110000}'")).toEqual(nameOf("\\u{110000}"));
  expect(() => parseEid("'\\u{0}'")).toThrow(/no NUL/);
});

test("a registered name that is too long to type does not stop a NERD build from the node", async () => {
  const sim = new Sim();
  const node = sim.start({
    rloc: "192.0.2.1",
    sites: [{ name: "s", key: KEY, prefixes: ["10.0.0.0/8", "'a'"] }],
  });
  const good = record("10.1.0.0/24", "192.0.2.2");
  sim.run(10);
  sim.peer("192.0.2.2").register(node, [good, { ...good, eid: nameOf("a".repeat(290)) }]);
  const rows = node.show("mappings");
  expect(rows).toHaveLength(2);
  const notMulticast = formatEid(groupEid(parseEid("10.0.0.1")));
  vi.spyOn(client, "askNode").mockReturnValue([...rows, { ...rows[0], eid: notMulticast }]);
  const stderr = vi.spyOn(process.stderr, "write").mockReturnValue(true);
  const table = await tableFromNode("node.yaml", 0, () => undefined);
  expect([...table.records()].map(({ eid }) => formatEid(eid))).toEqual(["10.1.0.0/24"]);
  expect(stderr).toHaveBeenCalledWith(expect.stringMatching(/^left out 2 mappings/));
  stderr.mockRestore();
});

test("a certificate whose key cannot be read is passed over, in words for an operator", () => {
  const block = readFileSync(join(ROOT, "test/fuzz/signed/ecdsa.der"));
  // What comes before a P-256 point. The block has the CA's certificate, and then the signer's.
  const marker = Buffer.from(hex("03 42 00 04"));
  const damagedAt = (at) => new Uint8Array(block).with(at + marker.length, block[at + marker.length] ^ 1);
  expect(new Signature(damagedAt(block.indexOf(marker))).signatory.certificate.subject).toBe("CN=signer");
  expect(() => new Signature(damagedAt(block.lastIndexOf(marker)))).toThrow(/not made by any RSA or ECDSA/);
});

test("a signing time that can be read but not written again makes the block damaged", () => {
  const block = readFileSync(join(ROOT, "test/fuzz/signed/rsa.der"));
  // The last UTCTime is the attribute's.
  block.writeUInt16BE(1, block.lastIndexOf(Buffer.from(hex("31 0f 17 0d"))) + 9);
  expect(() => new Signature(block)).toThrow("its PKCS#7 block is damaged");
});
