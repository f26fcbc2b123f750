// An authority that runs the built command, and files put together by hand and signed by OpenSSL.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { chmodSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { CsvReader } from "../../nerd/authority/csv.ts";
import { changesBetween } from "../../nerd/format/changes.ts";
import { Signer } from "../../nerd/format/pkcs7.ts";
import { writeSigned } from "../../nerd/format/signed-file.ts";
import { cli } from "../support/processes.ts";
import { need, scratch } from "../support/tools.ts";

export const NAME = "nerd.example.net";
export const HEAD = "eid,rloc,priority,weight\n";
export const noPause = async () => undefined;

export function tableOfText(text, piece = text.length) {
  const reader = new CsvReader();
  for (let at = 0; at < text.length; at += piece) reader.write(text.slice(at, at + piece));
  return reader.finish().toTable();
}

/** A row may leave out its priority and weight. */
export const csvOf = (rows) => HEAD + rows.map((row) => (/,.*,/.test(row) ? row : `${row},1,100`)).join("\n");
export const tableOf = (rows) => tableOfText(csvOf(rows));
export const bytesOf = ({ pages }) => Buffer.concat(pages.map(({ bytes }) => bytes));

/** A CA and its certificates, all made by OpenSSL. */
export class Pki {
  directory = scratch();
  anchor = this.path("ca.pem");
  #count = 0;

  constructor(context, ...names) {
    this.program = need(context, "openssl");
    const policy = "policy=any\nunique_subject=no\ncopy_extensions=copy\n[any]\ncommonName=supplied";
    const ca = `[ca]\ndefault_ca=c\n[c]\ndatabase=index\nnew_certs_dir=.\nrand_serial=yes\ndefault_md=sha256\n`;
    writeFileSync(this.path("ca.cnf"), `${ca}${policy}\n`);
    writeFileSync(this.path("index"), "");
    this.openssl(`req -x509 -nodes ${Pki.EC} -subj /CN=ca -keyout ca.key -out ca.pem`);
    for (const name of [NAME, ...names]) this.issue(name, { name });
  }

  static EC = "-newkey ec -pkeyopt ec_paramgen_curve:P-256";

  path(name) {
    return join(this.directory, name);
  }

  openssl(words) {
    return execFileSync(this.program, words.trim().split(/ +/), { cwd: this.directory, stdio: "pipe" });
  }

  ca(words, by = "ca") {
    this.openssl(`ca -batch -config ca.cnf -cert ${by}.pem -keyfile ${by}.key ${words}`);
  }

  issue(id, { name = NAME, key = Pki.EC, by = "ca", dates = "-days 2", extension = "" } = {}) {
    const added = extension && `-addext ${extension}`;
    this.openssl(`req -new -nodes ${key} -subj /CN=${name} ${added} -keyout ${id}.key -out request`);
    this.ca(`-notext ${dates} -in request -out ${id}.pem`, by);
    return id;
  }

  crl(revoked, dates = "-crldays 2") {
    if (revoked) this.ca(`-revoke ${revoked}.pem`);
    this.ca(`-gencrl ${dates} -out crl.pem`);
    return this.path("crl.pem");
  }

  /** RFC 6837, Appendix A. `head` is the header up to the block's size. */
  signByHand(head, records, id = NAME, more = "") {
    writeFileSync(this.path("content"), Buffer.concat([head, Buffer.alloc(4), records]));
    const block = this.openssl(
      `smime -binary -sign -outform DER -signer ${id}.pem -inkey ${id}.key -in content ${more}`,
    );
    return this.write(
      Buffer.concat([head, Buffer.from([block.length >> 8, block.length & 255, 0, 0]), block, records]),
    );
  }

  write(content) {
    const path = this.path(`file${this.#count++}`);
    writeFileSync(path, content);
    return path;
  }

  /** A file's bytes. With `since`, an earlier version and its rows, it is a change file. */
  async file(version, rows, { since, name = NAME, id = name } = {}) {
    const table = since ? await changesBetween(tableOf(since[1]), tableOf(rows), noPause) : tableOf(rows);
    const signer = new Signer(this.path(`${id}.pem`), this.path(`${id}.key`), "sha256");
    await writeSigned(
      this.path("made"),
      { header: { name, version, oldVersion: since?.[0] }, table },
      signer,
    );
    return readFileSync(this.path("made"));
  }

  /** Runs `nerd build`, and returns its result with the file's path. */
  async build(input, version, ...flags) {
    const file = this.write("untouched");
    const keys = ["--cert", this.path(`${NAME}.pem`), "--key", this.path(`${NAME}.key`)];
    const fixed = ["--name", NAME, "--db-version", String(version), ...keys, "-o", file];
    return { file, ...(await cli("nerd", "build", ...[input].flat(), ...fixed, ...flags)) };
  }

  /** Builds and publishes a version, with the changes since the one before. Returns the tree. */
  async release(version, rows) {
    const csv = this.write(csvOf(rows));
    const built = [await this.build(csv, version)];
    if (this.last) built.push(await this.build(csv, version, "--changes-from", this.last));
    this.last = built[0].file;
    // A web server's workers are another user.
    chmodSync(this.directory, 0o755);
    const published = await cli("nerd", "publish", ...built.map(({ file }) => file), "-o", this.path("www"));
    expect(published).toMatchObject({ status: 0, stderr: "" });
    return this.path("www");
  }
}

/** A web server on loopback whose answers the test sets: bytes, or a handler, by path under the database's name. */
export async function mockSource(name = NAME) {
  const source = { files: {}, requests: [] };
  const server = createServer((request, response) => {
    const path = request.url.replace(`/${name}/`, "");
    const file = source.files[path];
    source.requests.push(path);
    if (typeof file === "function") file(request, response);
    else response.writeHead(file === undefined ? 404 : 200).end(file);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => server.close().closeAllConnections());
  return Object.assign(source, {
    url: `http://127.0.0.1:${server.address().port}/`,
    offer(version, entire, more = {}) {
      source.files = { "current/version": `${version}\n`, "current/entiredb": entire, ...more };
    },
  });
}

/** nginx with the settings of any static site, and its compression on. */
export function nginxCommand(context, pki, server) {
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
    (kind) => `${kind}_temp_path tmp;`,
  );
  const log =
    'log_format short "$scheme $uri $status $sent_http_content_encoding"; access_log access.log short;';
  const http = `${temporary.join(" ")} ${log} gzip on; gzip_types *; server { root www; ${server} }`;
  const conf = pki.write(`daemon off; master_process off; pid nginx.pid; events {} http { ${http} }`);
  return [need(context, "nginx"), "-p", pki.directory, "-e", "stderr", "-c", conf];
}

export async function expectNerd(node, ...rows) {
  await expect.poll(() => node.show("nerd")).toMatchObject(rows);
}
