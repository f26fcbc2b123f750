import { expect, test } from "vitest";
import { loadConfig } from "../../config/load.ts";
import { Source } from "../../config/source.ts";
import { formatPeerName } from "../../decent/dns/peer-names.ts";
import { formatRloc } from "../../peer/rloc-setting.ts";

const load = (text) => loadConfig(new Source("/node.yaml", text), {}).config;

test.for([
  ["wan0", ["wan0"]],
  ["[eth0.10, 192.0.2.1, 6in4-wan, pppoe-wan]", ["eth0.10", "192.0.2.1", "6in4-wan", "pppoe-wan"]],
  [
    "[{interface: wan0, family: ipv6, priority: 2}, {interface: wan1}, {interface: wan0, family: IPv4, priority: 3}]",
    ["wan1", "wan0", "wan0"],
  ],
])("rloc: %s is read", ([text, names]) => {
  expect(load(`rloc: ${text}`).rlocs.map(formatRloc)).toEqual(names);
});

test.for([
  ["rloc: 192.0.2", /not an IP address/],
  ["rloc: 192.0.2.l", /not an IP address/],
  ["rloc: 192.0.2.1/24", /rloc: /],
  ["rloc: a name with spaces", /neither an address nor an interface/],
  ["rloc: [wan0, {interface: wan0, family: ipv4}]", /wan0 is given twice/],
  ["rloc: {address: 192.0.2.1, interface: wan0}", /either an address or an interface/],
  ["rloc: {address: 192.0.2.1, family: ipv4}", /no effect without an interface/],
  ["rloc: lisp0\ntunnel: {}", /own tunnel/],
  ["rloc: {priority: 1}", /missing/],
  ["rloc: {interface: wan0, family: ipv4}\nmap-servers: 2001:db8::1", /IPv6 and no rloc is/],
  ["rloc: wan0\nmap-servers: 192.0.2", /not an IP address/],
  ["rloc: wan0\nmap-servers: 192.0.2.l", /not an IP address/],
  ["rloc: wan0\nmap-servers: 192.O.2.1", /not an IP address/],
  ["rloc: wan0\nmap-servers: [ms.test, MS.test.]", /ms.test is given twice/],
  ["rloc: wan0\ntunnel: {strict: true}", /strict applies to the sites' prefixes/],
])("%j is refused", ([text, message]) => {
  expect(() => load(text)).toThrow(message);
});

test("a peer is an address or a DNS name", () => {
  const { directory } = load(
    "rloc: wan0\nmap-servers: [192.0.2.1, 2001:db8::1, MS.example.com., 1.ms.test]",
  ).system;
  expect(directory.mapServers.map(formatPeerName)).toEqual([
    "192.0.2.1",
    "2001:db8::1",
    "ms.example.com",
    "1.ms.test",
  ]);
});

test("the tunnel leaves room for IPv6 unless the interface gives only IPv4", () => {
  const mtuOf = (rloc) => load(`rloc: ${rloc}\ntunnel: {routes: 10.0.0.0/8}`).tunnels[0].mtu;
  expect([mtuOf("wan0"), mtuOf("{interface: wan0, family: ipv4}")]).toEqual([1444, 1464]);
});
