import { createHmac } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { inspect } from "node:util";
import { describe, expect, test } from "vitest";
import { loadConfig } from "../../config/load.ts";
import { ConfigError, formatProblem, Source } from "../../config/source.ts";
import { scratch } from "../support/tools.ts";

const BASE = `rloc: 192.0.2.1
sites:
  - name: campus
    key: s3cret
    prefixes: [10.0.0.0/8, "[7]2001:db8::/32"]
`;
const PUSH = "decent:\n  mode: push\n  group: 233.252.1.1\n  key: s3cret\n";
const PULL = "decent:\n  mode: pull\n  domain: ms.test\n  modulus: 4\n";

const load = (text, env = {}) => loadConfig(new Source("node.yaml", text), env);

function problems(text) {
  try {
    return load(text).source.problems.map(formatProblem);
  } catch (error) {
    if (error instanceof ConfigError) return error.message.split("\n");
    throw error;
  }
}

function expectSecret({ config }, secret) {
  const expected = createHmac("sha256", secret).update("nonce table").digest("hex").slice(0, 16);
  expect(config.system.sites[0].keys[0].fingerprint).toBe(expected);
}

test("every error comes at once, in order, with its place, cause and remedy", () => {
  const text = `rloc: 0.0.0.0
sites:
  - name: campus
    key: s3cret
    prefixes: [10.0.0.1/8]
    legasy: true
eids:
  - 10.1.0.7/24
  - 172.16.0.0/24
${PUSH}  modulus: 4
`;
  expect(problems(text)).toEqual([
    "node.yaml:1:7 rloc: 0.0.0.0 does not name one router; write a router's own unicast address",
    "node.yaml:5:16 sites[0].prefixes[0]: 10.0.0.1/8 has host bits set; write 10.0.0.0/8 or 10.0.0.1/32",
    "node.yaml:6:5 sites[0].legasy: unknown key; did you mean legacy?",
    "node.yaml:8:5 eids[0]: 10.1.0.7/24 has host bits set; write 10.1.0.0/24 or 10.1.0.7/32",
    "node.yaml:9:5 eids[1]: 172.16.0.0/24 is under no site; add a prefix that covers it to sites",
    "node.yaml:14:3 decent.modulus: this has no effect in push mode; remove it, or use pull mode",
  ]);
});

test.each([
  ["", /1:1 rloc: this is missing/],
  ["just text", /1:1: this takes "key: value" pairs/],
  ["rloc: [192.0.2.1, 192.0.2.1]", /rloc\[1\]: 192.0.2.1 is given twice/],
  ["rloc: {address: 192.0.2.1, weight: 256}", /rloc.weight: .* from 0 to 255/],
  ["rloc: 192.0.2.1/24", /is not an IP address/],
  ["rloc: fe80::1", /link-local/],
  [
    `${BASE.replace("10.0.0.0/8", '"(*, 233.0.0.0/8)"')}layers: [{group: g.test, key: s3cret}]`,
    /has this key too/,
  ],
  [`${BASE}rloc-probe: off`, /no effect without a tunnel/],
  [`${BASE}tunnel: {routes: ["[7]10.0.0.0/8", "[8]11.0.0.0/8"]}`, /a device for each instance/],
  [
    `${BASE}tunnel: [{routes: [10.0.0.0/8]}, {instance: 7, routes: [10.1.0.0/16]}]`,
    /overlap the routes of lisp0/,
  ],
  [`${BASE}tunnel: {instance: 16777215}`, /24 bits/],
  [`${BASE}tunnel: {pitr: true}`, /list the EID space to attract/],
  ["rloc: 192.0.2.1\ntunnel: {petr: true}", /a PETR serves only sources in the sites/],
  ["rloc: 127.0.0.1\nmap-servers: [192.0.2.2]", /cannot be reached from a loopback rloc/],
  [`${BASE}map-servers: [192.0.2.2]\nlimits: {registrations: 5}`, /no effect on a plain xTR/],
  [
    `${BASE}eids: [{prefix: 10.1.0.0/24, merge: true, proxy-reply: false}]`,
    /only a Map-Server knows the merged/,
  ],
  [`${BASE}${PULL}  lookup-lengths: {232.0.0.0/8: 24}`, /has no lookup-length/],
  [`${BASE}${PULL}  dns-servers: [0.0.0.0]`, /does not name one router/],
  [`${BASE}${PUSH}  dns-refresh: 5s`, /no effect unless group or a seed is a DNS name/],
  [`${BASE}${PUSH}  multicast-ttl: 5`, /no effect without interface/],
  [
    `${BASE}${PUSH.replace("233.252.1.1", "ff0e::1")}  interface: eth0`,
    /needs an rloc in the group's address family/,
  ],
  [
    `${BASE}${PUSH}  member: false\n  seeds: [192.0.2.2]`,
    /decent.key: this has no effect with member: false/,
  ],
  [`${BASE}pubsub: {subscribe: [10.0.0.0/8]}`, /pubsub.key: this is missing/],
  [
    `${BASE}layers: [{group: 233.252.2.2, key: k}]`,
    /core has no site for this group; add "\(\*, 233.252.2.2\/32\)"/,
  ],
  [`${BASE}${PUSH}layers: [{group: 233.252.1.1, key: k}]`, /the group 233.252.1.1 is given twice/],
  [
    `${BASE.replace("10.0.0.0/8", '"(*, 233.0.0.0/8)"')}layers: [{group: 233.252.2.2, key: s3cret}]`,
    /has this key too/,
  ],
  ["rloc:\u00a0192.0.2.1\nmtu: 1500", /1:6: this is a no-break/],
  [BASE.replace("    prefixes", "\tprefixes"), /5:1: a tab/],
  ["rloc: 192.0.2.1\nrloc: 192.0.2.2", /2:1: this key is given twice/],
  ["rloc: 192.0.2.1\nsites:\n\t- name: a", /3:1: a tab/],
  [`${BASE}eids:\n  - [7]2001:db8::/48`, /7:\d+: .*double quotes/],
  [`${BASE}eids: [10.1.0.0/24, 10.1.0.0/24]`, /eids\[1\]: 10.1.0.0\/24 is given twice/],
  [`${BASE}eids: [{prefix: 10.1.0.0/24, ttl: 0}]`, /eids\[0\].ttl/],
  [`${BASE}eids: ["[8]10.1.0.0/24"]`, /under no site/],
  [
    `${BASE}  - {name: b, key: k, prefixes: [10.0.0.0/8]}`,
    /sites\[1\].prefixes\[0\]: 10.0.0.0\/8 is given twice/,
  ],
  [
    `${BASE}  - {name: b, prefixes: [11.0.0.0/8]}`,
    /6:5 sites\[1\].key: this is missing; give key, key-file or key-env/,
  ],
  [`${BASE}    key-env: X`, /key-env: key is given too/],
  [`${BASE}    algorithm: hmac-sha-1`, /only for sites with legacy: true/],
  [BASE.replace("key: s3cret", "keys: [{key: a}, {key: b}]"), /key-id 0 is given twice/],
  [BASE.replace("s3cret", ""), /4:\d+ sites\[0\].key: this has no value/],
  [`${BASE}${PULL}  seeds: [192.0.2.2]`, /decent.seeds: this has no effect in pull mode/],
  [`${BASE}${PULL}  lookup-lengths: {10.0.0.0/8: 33}`, /10:20 .*from 0 to 32/],
  [`${BASE}${PULL.replace("4", "0")}`, /decent.modulus: .*from 1 to/],
  [`${BASE}${PUSH}map-servers: [192.0.2.2]`, /map-servers: this has no effect with a decent block/],
  [`${BASE}${PUSH}  seeds: ["2001:db8::1"]`, /is IPv6 and no rloc is/],
  [`${BASE}${PUSH.replace("233.252", "10.252")}`, /not one multicast address/],
  [`${BASE}decent:`, /decent.mode: this is missing/],
  [`${BASE}register-interval: 2m\nregistration-timeout: 90`, /would expire between refreshes/],
])("%j has exactly one error, %s", (text, pattern) => {
  expect(problems(text)).toEqual([expect.stringMatching(pattern)]);
});

describe("keys", () => {
  test.each([
    "007",
    "1e5",
    "0x10",
    "1.50",
    "true",
    "null",
    "~",
    "12345678901234567890",
    "2026-01-01",
    "pässword",
  ])("%s is the text that was typed", (secret) => expectSecret(load(BASE.replace("s3cret", secret)), secret));

  test("come from a variable, or from a file beside the configuration however it was saved", () => {
    expectSecret(load(BASE.replace("key: s3cret", "key-env: SECRET"), { SECRET: "007" }), "007");
    const directory = scratch();
    writeFileSync(join(directory, "site.key"), Buffer.from("\ufeff007\r\n", "utf16le"));
    const source = new Source(
      join(directory, "node.yaml"),
      BASE.replace("key: s3cret", "key-file: site.key"),
    );
    expectSecret(loadConfig(source, {}), "007");
  });

  test.each([
    "key: *s3cret",
    "key: !s3cret",
    "key: @s3cret",
    'key: "s3cret',
    'key: "\\qs3cret"',
    "key: |s3cret",
    "key: a: s3cret",
    "key: [s3cret]",
    "key: {s3cret: s3cret}",
    "key:s3cret",
    "kye: s3cret",
    "key-id: s3cret",
    "legacy: true\n      key:s3cret",
    "key-file: s3cret",
    "key-env: s3cret",
    "keys: [s3cret]",
    "keys: [{key: a,s3cret}]",
    "keys: [{key:s3cret}]",
  ])("stay out of the message for %s", (line) => {
    const messages = problems(BASE.replace("key: s3cret", line));
    expect(messages).not.toEqual([]);
    expect(messages.join("\n")).not.toContain("s3cret");
  });

  test("stay out of a dump of the configuration", () => {
    const { config } = load(BASE);
    expect(inspect(config.system.sites[0].keys, { depth: null, showHidden: true })).toMatch(
      /^[^{]*\{\s*id: 0,\s*fingerprint: '\w+'\s*\}/,
    );
  });
});

test.each([
  ["a BOM", (text) => Buffer.from(`\ufeff${text}`)],
  ["CRLF", (text) => Buffer.from(text.replaceAll("\n", "\r\n"))],
  ["CR", (text) => Buffer.from(text.replaceAll("\n", "\r"))],
  ["UTF-16LE", (text) => Buffer.from(`\ufeff${text}`, "utf16le")],
  ["UTF-16LE with no BOM", (text) => Buffer.from(text, "utf16le")],
  ["UTF-16BE", (text) => Buffer.from(`\ufeff${text}`, "utf16le").swap16()],
  ["upper-case addresses", (text) => Buffer.from(text.replace("db8", "DB8"))],
  ["a Latin-1 comment", (text) => Buffer.from(`# café\n${text}`, "latin1")],
])("a file with %s means the same", (_, save) => {
  const file = join(scratch(), "node.yaml");
  writeFileSync(file, save(BASE + PUSH));
  expect(loadConfig(Source.open(file), {}).config).toEqual(
    loadConfig(new Source(file, BASE + PUSH), {}).config,
  );
});

test("a key in an unknown encoding is refused, not guessed", () => {
  const file = join(scratch(), "node.yaml");
  writeFileSync(file, BASE.replace("s3cret", "café"), "latin1");
  expect(() => Source.open(file)).toThrow(/4:10: this is not UTF-8/);
});

test("defaults, and paths that start at the file", () => {
  const config = (text) => loadConfig(new Source("/etc/lisp/edge.yaml", text), {}).config;
  expect(config(BASE)).toMatchObject({
    stateDir: "/etc/lisp/edge.state",
    registerInterval: 60_000,
    registrationTimeout: 180_000,
  });
  expect(
    config(`${BASE}state-dir: ../state\nregistration-timeout: 3s\nlimits: {per-source-rate: off}`),
  ).toMatchObject({
    stateDir: "/etc/state",
    registerInterval: 1000,
    limits: { perSourceRate: Infinity },
  });
});

test.each([
  ["", /warning: 10.1.0.0\/24 registers with all 4 sets.*lookup-length of 24/],
  ["  hash-mask: 5\n", /hash-mask: warning: every EID of the sites hashes to set \d/],
  ["  lookup-lengths: {10.0.0.0/8: 24}\n", /^$/],
])("pull mode with %j warns as it should about sharding", (setting, pattern) => {
  const text = `${BASE.replace(', "[7]2001:db8::/32"', "")}eids: [10.1.0.0/24]\n${PULL}${setting}`;
  expect(problems(text).join("\n")).toMatch(pattern);
});
