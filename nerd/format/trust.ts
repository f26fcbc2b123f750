/** Whether a certificate may sign a database (RFC 6837 §5.4.1). */
import type { X509Certificate } from "node:crypto";
import { formatTime } from "../../host/system/wall-clock.ts";
import * as x509 from "../../host/system/x509.ts";
import { blocksOf, readCertificates, readCredential } from "./pem.ts";

const MAX_DEPTH = 8;
/**
 * The OIDs of key usage, subjectAltName, basic constraints and extended key usage. A certificate with any
 * other critical extension is refused.
 */
const KNOWN_EXTENSIONS = ["2.5.29.15", "2.5.29.17", "2.5.29.19", "2.5.29.37"];

/** The certificate that made a signature, and all the certificates that the signature carried. */
export interface Signatory {
  readonly certificate: X509Certificate;
  readonly others: readonly X509Certificate[];
}

/** A signature that is damaged, or whose maker may not sign the database. */
export class SignatureError extends Error {}

export class Revoked extends SignatureError {}
export class Unanchored extends SignatureError {}

function describe({ subject }: X509Certificate): string {
  return `the certificate "${(subject ?? "").replaceAll("\n", ", ")}"`;
}

function parsed({ raw }: X509Certificate): x509.X509Certificate {
  return new x509.X509Certificate(new Uint8Array(raw));
}

/** Names the time that a date was compared with, since the fault may be the clock's. */
function describeClock(time: number, passed = 0): string {
  const reading = `this machine's clock read ${formatTime(time).slice(0, 10)}`;
  return passed > time ? `${reading}, which is behind` : reading;
}

/** @param passed a time that is known to have passed, whatever the clock's `time` */
export function checkDates(certificate: X509Certificate, time: number, passed = 0): void {
  const { validFrom, validTo } = certificate;
  if (!(time >= Date.parse(validFrom)))
    throw new SignatureError(
      `${describe(certificate)} is not valid until ${validFrom}, and ${describeClock(time, passed)}; check the clock`,
    );
  if (!(Math.max(time, passed) <= Date.parse(validTo)))
    throw new SignatureError(
      `${describe(certificate)} expired on ${validTo}, and ${describeClock(time, passed)}`,
    );
}

/**
 * The certificate must name the database in its DNS names or, if it has none, in its Common Name (RFC 6125).
 */
export function checkName(certificate: X509Certificate, name: string): void {
  if (!certificate.checkHost(name, { wildcards: false }))
    throw new SignatureError(`${describe(certificate)} does not name the database ${name}`);
}

/** @param depth 0 for the signer, 1 for its issuer, and so on */
function checkExtensions(certificate: X509Certificate, depth: number): void {
  const details = parsed(certificate);
  const unknown = details.extensions.find(
    ({ critical, type }) => critical && !KNOWN_EXTENSIONS.includes(type),
  );
  if (unknown)
    throw new SignatureError(
      `${describe(certificate)} has the unsupported critical extension ${unknown.type}`,
    );
  const usages = details.getExtension(x509.KeyUsagesExtension)?.usages;
  const { digitalSignature, nonRepudiation } = x509.KeyUsageFlags;
  if (depth === 0 && usages !== undefined && !(usages & (digitalSignature | nonRepudiation)))
    throw new SignatureError(`${describe(certificate)} is not for signing`);
  if (depth - 1 > (details.getExtension(x509.BasicConstraintsExtension)?.pathLength ?? depth))
    throw new SignatureError(`${describe(certificate)} does not allow so long a chain below it`);
}

function checkCrlsCurrent(
  crls: readonly x509.X509Crl[],
  issuer: X509Certificate,
  time: number,
  passed: number,
): void {
  const now = Math.max(time, passed);
  if (crls.length > 0 && crls.every(({ nextUpdate }) => nextUpdate && nextUpdate.getTime() < now))
    throw new SignatureError(
      `the CRL of ${describe(issuer)} is out of date, and ${describeClock(time, passed)}; fetch a new one, or set the clock`,
    );
}

function hasIssued(issuer: X509Certificate, certificate: X509Certificate): boolean {
  return issuer.ca && certificate.checkIssued(issuer) && certificate.verify(issuer.publicKey);
}

export class Trust {
  private readonly anchors: readonly X509Certificate[];
  private readonly crls: readonly x509.X509Crl[];

  /** Throws a `TextError` for a file that cannot be used. */
  constructor({ anchor, crl }: { readonly anchor: string; readonly crl?: string | undefined }) {
    const parseCrls = (bytes: Buffer): x509.X509Crl[] =>
      blocksOf(bytes, "CRL").map((der) => new x509.X509Crl(new Uint8Array(der)));
    this.anchors = readCertificates(anchor);
    this.crls = crl === undefined ? [] : readCredential(crl, "certificate revocation lists", parseCrls);
  }

  /**
   * Throws a `SignatureError` unless the signatory may sign the database `name`. Certificates and CRLs must
   * be valid at `time`, and must not have expired by `passed`, a time that is known to have passed. A
   * revocation counts even if it was made after `time`, because whoever steals a key can backdate a
   * signature. Returns the latest date on which one of the certificates or CRLs was issued.
   */
  async check(signatory: Signatory, name: string, time: number, passed = 0): Promise<number> {
    const chain = this.chainOf(signatory);
    // Revocations are checked first, so that an error about a date cannot hide one.
    const lists: x509.X509Crl[][] = [];
    for (const [depth, certificate] of chain.entries())
      lists.push(await this.checkRevocation(certificate, chain[depth + 1] ?? certificate));
    for (const [depth, certificate] of chain.entries()) {
      checkCrlsCurrent(lists[depth] ?? [], chain[depth + 1] ?? certificate, time, passed);
      checkDates(certificate, time, passed);
      checkExtensions(certificate, depth);
    }
    const consulted = lists.flat();
    if (this.crls.length > 0 && consulted.length === 0)
      throw new SignatureError(
        "no CRL is signed by an issuer of its certificate; configure that issuer's CRL",
      );
    checkName(signatory.certificate, name);
    return Math.max(
      ...chain.map(({ validFrom }) => Date.parse(validFrom)),
      ...consulted.map(({ thisUpdate }) => thisUpdate.getTime()),
    );
  }

  /** From the signer to an anchor, which may be the signer itself. */
  private chainOf({ certificate, others }: Signatory): X509Certificate[] {
    const chain = [certificate];
    for (let last = certificate; !this.anchors.some(({ raw }) => raw.equals(last.raw)); ) {
      const issuer = [...this.anchors, ...others].find(
        (each) => !chain.includes(each) && hasIssued(each, last),
      );
      if (!issuer || chain.push(issuer) > MAX_DEPTH)
        throw new Unanchored(`${describe(certificate)} does not lead to a configured anchor`);
      last = issuer;
    }
    return chain;
  }

  /** Throws `Revoked` if a CRL of the issuer lists the certificate. Otherwise returns that issuer's CRLs. */
  private async checkRevocation(
    certificate: X509Certificate,
    issuer: X509Certificate,
  ): Promise<x509.X509Crl[]> {
    const crls = [];
    for (const crl of this.crls)
      if (await crl.verify({ publicKey: parsed(issuer).publicKey }).catch(() => false)) crls.push(crl);
    const serial = BigInt(`0x${parsed(certificate).serialNumber}`);
    if (
      crls.some(({ entries }) => entries.some(({ serialNumber }) => BigInt(`0x${serialNumber}`) === serial))
    )
      throw new Revoked(`${describe(certificate)} is revoked`);
    return crls;
  }
}
