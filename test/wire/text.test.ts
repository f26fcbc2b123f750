import fc from "fast-check";
import { expect, test } from "vitest";
import { formatEid, formatName, parseEid } from "../../wire/eid-text.ts";
import { formatIp, parseEndpoint, parseIp } from "../../wire/ip.ts";

test.each([
  [" 10.1.0.7 ", "10.1.0.7/32"],
  ["[0]10.0.0.0/8", "10.0.0.0/8"],
  ["[7] 2001:DB8:0:0::/32", "[7]2001:db8::/32"],
  ["::FFFF:10.0.0.1", "::ffff:a00:1/128"],
  ["00-11-22-AA-BB-CC", "00:11:22:aa:bb:cc/48"],
  ["0011.22aa.0000/32", "00:11:22:aa:00:00/32"],
  ["[3]'Host One'", "[3]'Host One'"],
  ["(*, 233.252.1.1)", "(0.0.0.0/0, 233.252.1.1/32)"],
  ["(*,ff0e::/16)", "(::/0, ff0e::/16)"],
])("%s is %s", (text, canonical) => {
  expect(formatEid(parseEid(text))).toBe(canonical);
});

test.each([
  ["10.1.0.7/24", "10.1.0.7/24 has host bits set; write 10.1.0.0/24 or 10.1.0.7/32"],
  ["[7]2001:db8::1/32", "write [7]2001:db8::/32 or [7]2001:db8::1/128"],
  ["10.1.0.0/33", "too long a mask"],
  ["10.1.0/24", "is not an EID"],
  ["010.1.0.0/24", "is not an EID"],
  ["10.1.0.0/", "is not an EID"],
  ["fe80::1%eth0", "is not an EID"],
  ["host", "in single quotes"],
  ["[4294967296]10.0.0.0/8", "too large"],
  ["(*, 10.0.0.1)", "not a multicast group"],
  ["(::1, 232.1.1.1)", "differ in address family"],
  ["(10.0.0.1, 232.0.0.0/8)", "cannot have a source"],
])("%s is refused", (text, message) => {
  expect(() => parseEid(text)).toThrow(message);
});

test("IPv6 is printed as the URL standard prints it, which is RFC 5952", () => {
  const groups = fc.array(fc.constantFrom("0", "0", "1", "00A0", "ffff"), { minLength: 8, maxLength: 8 });
  const property = fc.property(groups, (each) => {
    expect(`[${formatIp(parseIp(each.join(":")))}]`).toBe(new URL(`http://[${each.join(":")}]`).hostname);
  });
  fc.assert(property, { seed: 5952, numRuns: 2000 });
});

test("an endpoint may have a port", () => {
  const ports = ["192.0.2.1", "192.0.2.1:5353", "2001:db8::53", "[2001:db8::1]:54"].map(
    (text) => parseEndpoint(text, 53).port,
  );
  expect(ports).toEqual([53, 5353, 53, 54]);
});

test("a name from the network cannot steer a terminal or end its own quotes", () => {
  expect(formatName(Buffer.from("a\x1b[2J\n'\u202e"))).toBe("'a\\u{1b}[2J\\u{a}\\'\\u{202e}'");
});
