import { KeyObject, webcrypto } from "node:crypto";
import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileCause } from "../../host/errors.ts";
import { clockReading, isClockUnset } from "../../host/system/wall-clock.ts";
import * as x509 from "../../host/system/x509.ts";

const ALGORITHM = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };
const DAY = 24 * 3_600_000;

function keyPem({ privateKey }: webcrypto.CryptoKeyPair): string {
  return String(KeyObject.from(privateKey).export({ type: "pkcs8", format: "pem" }));
}

/** Writes a new CA and a signing certificate for the database `name` into the directory `output`. */
export async function writeCertificates(
  name: string,
  output: string,
): Promise<{ path: string; use: string }[]> {
  if (isClockUnset())
    throw new Error(`${clockReading()}, so the certificates would have wrong dates; set the clock`);
  const newKeys = () => webcrypto.subtle.generateKey(ALGORITHM, true, ["sign", "verify"]);
  const [caKeys, keys] = [await newKeys(), await newKeys()];
  const { keyCertSign, cRLSign, digitalSignature } = x509.KeyUsageFlags;
  const issuer = "CN=NERD lab CA";
  const issue = async (
    subject: string,
    { publicKey }: webcrypto.CryptoKeyPair,
    extensions: x509.Extension[],
  ) => {
    const certificate = await x509.X509CertificateGenerator.create({
      subject,
      issuer,
      // A day early, for routers whose clocks are behind.
      notBefore: new Date(Date.now() - DAY),
      notAfter: new Date(Date.now() + 3650 * DAY),
      signingAlgorithm: ALGORITHM,
      publicKey,
      signingKey: caKeys.privateKey,
      extensions: [
        ...extensions,
        await x509.SubjectKeyIdentifierExtension.create(publicKey),
        await x509.AuthorityKeyIdentifierExtension.create(caKeys.publicKey),
      ],
    });
    return `${certificate.toString("pem")}\n`;
  };
  const ca = await issue(issuer, caKeys, [
    new x509.BasicConstraintsExtension(true, 0, true),
    new x509.KeyUsagesExtension(keyCertSign | cRLSign, true),
  ]);
  // A Common Name holds 64 characters; the DNS name is the one that counts.
  const signer = await issue(`CN=${name.slice(0, 64)}`, keys, [
    new x509.KeyUsagesExtension(digitalSignature, true),
    new x509.SubjectAlternativeNameExtension([{ type: "dns", value: name }]),
  ]);
  const files = [
    { path: join(output, "ca.pem"), text: ca, use: "the anchor, for routers" },
    { path: join(output, "ca.key"), text: keyPem(caKeys), use: "the CA's key, for revoking" },
    { path: join(output, "signer.pem"), text: signer, use: "for nerd build --cert" },
    { path: join(output, "signer.key"), text: keyPem(keys), use: "for nerd build --key" },
  ];
  const taken = files.find(({ path }) => existsSync(path));
  if (taken) throw new Error(`${taken.path} exists already; name another directory`);
  try {
    mkdirSync(output, { recursive: true });
    for (const { path, text } of files)
      writeFileSync(path, text, { flag: "wx", mode: path.endsWith(".key") ? 0o600 : 0o644 });
  } catch (error) {
    throw new Error(`cannot write to ${output}: ${fileCause(error)}`);
  }
  return files.map(({ path, use }) => ({ path, use }));
}
