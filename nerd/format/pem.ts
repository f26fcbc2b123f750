import { X509Certificate } from "node:crypto";
import { fileCause } from "../../host/errors.ts";
import { readBoundedFile } from "../../host/system/bounded-file.ts";
import { TextError } from "../../wire/ip.ts";

const MAX_FILE = 16 << 20;

/**
 * Passes a small file to `parse`. Any failure becomes a `TextError` that names the file and what it should
 * hold.
 */
export function readCredential<T>(path: string, what: string, parse: (bytes: Buffer) => T): T {
  let bytes: Buffer;
  try {
    bytes = readBoundedFile(path, MAX_FILE);
  } catch (error) {
    throw new TextError(`cannot read ${path}: ${fileCause(error)}; name a file with ${what}`);
  }
  try {
    return parse(bytes);
  } catch {
    throw new TextError(`${path} does not hold ${what}; name a file that does`);
  }
}

/** The PEM blocks whose label ends in `label`, or else the file itself as DER. */
export function blocksOf(bytes: Buffer, label: string): Buffer[] {
  const blocks = [...bytes.toString("latin1").matchAll(/-----BEGIN ([A-Z\d ]+)-----([^-]*)-----END/g)]
    .filter(([, name]) => name?.endsWith(label))
    .map(([, , body = ""]) => Buffer.from(body, "base64"));
  return blocks.length > 0 ? blocks : [bytes];
}

export function readCertificates(path: string): X509Certificate[] {
  return readCredential(path, "X.509 certificates", (bytes) =>
    blocksOf(bytes, "CERTIFICATE").map((der) => new X509Certificate(der)),
  );
}
