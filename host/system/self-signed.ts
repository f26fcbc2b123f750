import { KeyObject, webcrypto } from "node:crypto";
import type { Disk } from "../host.ts";

const FILE = "certificate";
const ALGORITHM = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };

interface Pem {
  readonly cert: string;
  readonly key: string;
}

function isPem(data: unknown): data is Pem {
  const { cert, key } = (data ?? {}) as Partial<Pem>;
  return typeof cert === "string" && typeof key === "string";
}

/**
 * The node's own certificate, made at its first start. It never expires, because DNCP's trust verdicts, and
 * not its dates, decide whether it is accepted.
 */
export async function selfSigned(disk: Disk, name: string): Promise<Pem> {
  const saved = disk.read(FILE, isPem);
  if (saved) return saved;

  const { X509CertificateGenerator } = await import("./x509.ts");
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ["sign", "verify"]);
  const certificate = await X509CertificateGenerator.createSelfSigned({
    name: [{ CN: [name] }],
    notBefore: new Date(0),
    notAfter: new Date("9999-12-31T23:59:59Z"),
    signingAlgorithm: ALGORITHM,
    keys,
  });
  const pem = {
    cert: certificate.toString("pem"),
    key: String(KeyObject.from(keys.privateKey).export({ type: "pkcs8", format: "pem" })),
  };
  disk.writeNow(FILE, pem);
  return pem;
}
