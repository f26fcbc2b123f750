// @module-tag slow
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { readSigned } from "../../nerd/format/signed-file.ts";
import { Trust } from "../../nerd/format/trust.ts";
import { SITES } from "../support/peer.ts";
import { allRegistered, background, COMMAND, cli, cliJson, Lab } from "../support/processes.ts";
import { hex } from "../support/tools.ts";
import { csvOf, HEAD, NAME, Pki } from "./support.ts";

const START = Buffer.concat([hex("01000010 00000007 00000000"), Buffer.from(NAME)]);
const RECORD = hex("01180001 0a010000 01640001 c0000201");
const ROW = "10.1.0.0/24,192.0.2.1,1,100";

/** RFC 6837, Appendix A, and the chain to the anchor besides. Returns what was signed. */
function opensslVerify(pki, file, anchor = pki.anchor) {
  const bytes = readFileSync(file);
  const end = START.length + 4 + bytes.readUInt16BE(START.length);
  const signature = pki.write(bytes.subarray(START.length + 4, end));
  const content = pki.write(
    Buffer.concat([bytes.subarray(0, START.length), Buffer.alloc(4), bytes.subarray(end)]),
  );
  return pki.openssl(
    `smime -binary -verify -inform DER -content ${content} -in ${signature} -CAfile ${anchor}`,
  );
}

test.for([
  ["RSA", "sha1"],
  ["RSA", "sha256"],
  ["ECDSA", "sha1"],
  ["ECDSA", "sha256"],
])("with %s and %s, OpenSSL accepts our signature and we accept its", async ([kind, digest], context) => {
  const pki = new Pki(context);
  if (kind === "RSA") pki.issue(NAME, { key: "-newkey rsa:2048" });
  const { file } = await pki.build(
    pki.write(HEAD + ROW),
    7,
    ...(digest === "sha1" ? ["--digest", digest] : []),
  );
  expect(opensslVerify(pki, file)).toEqual(Buffer.concat([START, Buffer.alloc(4), RECORD]));
  for (const each of [file, pki.signByHand(START, RECORD, NAME, `-md ${digest}`)])
    expect(await cliJson("nerd", "verify", each, "--anchor", pki.anchor)).toMatchObject([
      { valid: true, name: NAME, version: 7, entries: 1, digest },
    ]);
});

test("the lab authority satisfies OpenSSL, keeps its keys private, and is never overwritten", async (context) => {
  const pki = new Pki(context);
  const make = () => cli("nerd", "authority", "--name", NAME, "-o", pki.path("lab"));
  expect([(await make()).status, (await make()).status]).toEqual([0, 1]);
  const keys = ["--cert", pki.path("lab/signer.pem"), "--key", pki.path("lab/signer.key")];
  const { file } = await pki.build(pki.write(HEAD + ROW), 7, ...keys);
  expect(opensslVerify(pki, file, pki.path("lab/ca.pem")).subarray(-16)).toEqual(Buffer.from(RECORD));
  expect(statSync(keys[3]).mode & 0o777).toBe(0o600);
  expect(await cli("nerd", "verify", file, "--anchor", pki.path("lab/ca.pem"))).toMatchObject({ status: 0 });
  expect(await cli("nerd", "verify", file, "--anchor", pki.anchor)).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/does not lead to a configured anchor/),
  });
});

test("each fault of a file or its certificate is refused with its reason", async (context) => {
  const pki = new Pki(context);
  const check = (path, crl) => {
    const trust = new Trust({ anchor: pki.anchor, crl });
    return readSigned(path, ({ name }, { signatory }) => trust.check(signatory, name, Date.now())).then(
      () => "valid",
      ({ message }) => message,
    );
  };
  const by = (options, more) => pki.signByHand(START, RECORD, pki.issue("other", options), more);
  const good = pki.signByHand(START, RECORD);
  const bytes = readFileSync(good);
  const flipped = (at) => pki.write(bytes.with(at, bytes.at(at) ^ 1));
  const under = (extension) => by({ by: pki.issue("mid", { name: "mid", extension }) }, "-certfile mid.pem");
  const cases = [
    [under("basicConstraints=critical,CA:true"), /^valid/],
    [under("basicConstraints=CA:false"), /does not lead to a configured anchor/],
    [flipped(-1), /does not match its signature/],
    [flipped(7), /does not match its signature/],
    [flipped(-17), /signature was not made by/],
    [flipped(START.length + 4), /block is damaged/],
    [pki.write(bytes.subarray(0, -1)), /truncated/],
    [pki.write(bytes.subarray(0, -16)), /cut short/],
    [pki.write(Buffer.concat([START, Buffer.alloc(4), RECORD])), /not signed/],
    [pki.signByHand(START, Buffer.concat([RECORD.with(5, 2), RECORD])), /not sorted/],
    [pki.signByHand(START, RECORD, NAME, "-md sha224"), /digest .* is not supported/],
    [pki.signByHand(START, RECORD, NAME, "-noattr"), /standard attributes/],
    [by({ name: "other.example.net" }), /does not name the database/],
    [by({ name: "*.example.net" }), /does not name the database/],
    [by({ dates: "-startdate 20200101000000Z -enddate 20210101000000Z" }), /expired on Jan +1 .* 2021/],
    [by({ dates: "-startdate 20900101000000Z -enddate 20910101000000Z" }), /not valid until/],
    [by({ extension: "keyUsage=keyAgreement" }), /not for signing/],
    [by({ extension: "1.2.3.4=critical,ASN1:NULL" }), /critical extension 1.2.3.4/],
  ];
  for (const [path, reason] of cases) expect(await check(path)).toMatch(reason);
  expect(await check(good, pki.crl("other"))).toBe("valid");
  const past = "-crl_lastupdate 20200101000000Z -crl_nextupdate 20210101000000Z";
  expect(await check(good, pki.crl(undefined, past))).toMatch(/CRL .* out of date/);
  expect(await check(good, new Pki(context).crl())).toMatch(/no CRL is signed by/);
  expect(await check(good, pki.crl(NAME))).toMatch(/is revoked/);
});

test("build reads UTF-16, and for a bad row names the line and writes nothing", async (context) => {
  const pki = new Pki(context);
  const { file } = await pki.build(pki.write(Buffer.from(`\ufeff${HEAD}${ROW}\r\n`, "utf16le")), 7);
  expect((await cli("nerd", "dump", file)).stdout).toBe(`# ${NAME} version 7, 1 entry\n${HEAD}${ROW}\n`);
  const csv = pki.write(`${HEAD}${ROW}\n10.2.0.0/24,192.0.2,1,1\n`);
  const bad = await pki.build(csv, 8);
  expect([bad.status, readFileSync(bad.file, "utf8")]).toEqual([2, "untouched"]);
  expect(bad.stderr).toContain(`${csv}:3: "192.0.2" is not an IP address`);
});

test("build takes one instance of a running node's registrations", async (context) => {
  const [pki, lab] = [new Pki(context), new Lab()];
  const sites = [{ ...SITES[0], prefixes: ["10.0.0.0/8", "[7]10.0.0.0/8"] }];
  const node = await lab.start(1, { sites, eids: ["10.1.0.0/24", "[7]10.7.0.0/24"] });
  await allRegistered([node]);
  const { file } = await pki.build(["-c", node.file, "--instance", "7"], 1);
  expect(await cliJson("nerd", "dump", file)).toEqual([
    { eid: "10.7.0.0/24", locators: [{ address: node.address, priority: 1, weight: 100 }] },
  ]);
});

test("§4.2: serve redirects to a later version's change file; publish never rewrites history", async (context) => {
  const [pki, lab] = [new Pki(context), new Lab()];
  for (const version of [1, 2, 3]) await pki.release(version, [`10.${version}.0.0/24,192.0.2.1`]);
  const [www, base] = [pki.path("www"), `http://${lab.address(1)}:8343/${NAME}/`];
  await background([...COMMAND, "nerd", "serve", www, "--listen", lab.address(1)]).waitFor(/serving/);
  const body = async (response) => Buffer.from(await response.arrayBuffer());
  const redirected = await fetch(`${base}current/changes/1`);
  expect([redirected.url, redirected.headers.get("content-encoding")]).toEqual([
    `${base}2/changes/1`,
    "gzip",
  ]);
  expect((await cli("nerd", "dump", pki.write(await body(redirected)))).stdout).toContain(
    `version 2, changes since 1, 2 entries\n${HEAD}10.1.0.0/24,,,\n10.2.0.0/24,192.0.2.1,1,100`,
  );
  const part = await fetch(`${base}current/entiredb`, { headers: { range: "bytes=5-" } });
  expect([part.status, await body(part)]).toEqual([206, readFileSync(pki.last).subarray(5)]);
  writeFileSync(`${www}/${NAME}/secret`, "x");
  for (const path of ["current/changes/3", "secret", "..%2f..%2fca.key"])
    expect((await fetch(base + path)).status).toBe(404);
  for (const version of [2, 3]) {
    const { file } = await pki.build(pki.write(csvOf([ROW])), version);
    expect((await cli("nerd", "publish", file, "-o", www)).stderr).toMatch(/build a later one/);
  }
  const entire = await pki.build(pki.write(csvOf([ROW])), 4);
  const stray = await pki.build(pki.write(csvOf(["10.4.0.0/24,192.0.2.1"])), 4, "--changes-from", pki.last);
  expect((await cli("nerd", "publish", entire.file, stray.file, "-o", www)).stderr).toMatch(
    /does not lead from/,
  );
  expect(await (await fetch(`${base}current/version`)).text()).toBe("3\n");
});
