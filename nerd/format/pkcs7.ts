/** Detached PKCS#7 signatures (RFC 2315) over a digest that the caller streams. */
import {
  createHash,
  createPrivateKey,
  type Hash,
  type KeyObject,
  sign,
  verify,
  X509Certificate,
} from "node:crypto";
import * as cms from "@peculiar/asn1-cms";
import { AsnConvert, OctetString } from "@peculiar/asn1-schema";
import { AlgorithmIdentifier, Certificate, Time } from "@peculiar/asn1-x509";
import { TextError } from "../../wire/ip.ts";
import { readCertificates, readCredential } from "./pem.ts";
import { type Signatory, SignatureError } from "./trust.ts";

/** The OID of each digest, and of ECDSA with it. */
const DIGESTS = {
  sha1: ["1.3.14.3.2.26", "1.2.840.10045.4.1"],
  sha256: ["2.16.840.1.101.3.4.2.1", "1.2.840.10045.4.3.2"],
  sha384: ["2.16.840.1.101.3.4.2.2", "1.2.840.10045.4.3.3"],
  sha512: ["2.16.840.1.101.3.4.2.3", "1.2.840.10045.4.3.4"],
} as const;
export type Digest = keyof typeof DIGESTS;

const RSA = "1.2.840.113549.1.1.1";
const CONTENT_TYPE = "1.2.840.113549.1.9.3";
const MESSAGE_DIGEST = "1.2.840.113549.1.9.4";
const SIGNING_TIME = "1.2.840.113549.1.9.5";
/** The OID of PKCS#7 data, in DER. */
const DATA = Uint8Array.of(6, 9, 0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 7, 1).buffer;
const SET = 0x31;
const MAX_CERTIFICATES = 16;

function der(value: unknown): Buffer {
  return Buffer.from(AsnConvert.serialize(value));
}

/**
 * The bytes that the key signs: the attributes, encoded as a DER SET OF. A PKCS#7 block is under 64 KiB, so
 * the length never needs more than two bytes.
 */
function signedBytes(attributes: readonly cms.Attribute[]): Buffer {
  const body = Buffer.concat(attributes.map(der));
  const size = body.length;
  const length = size < 0x80 ? [size] : size < 0x100 ? [0x81, size] : [0x82, size >> 8, size & 0xff];
  return Buffer.concat([Buffer.from([SET, ...length]), body]);
}

function isRsaOrEcdsa({ asymmetricKeyType }: KeyObject): boolean {
  return asymmetricKeyType === "rsa" || asymmetricKeyType === "ec";
}

export class Signer {
  readonly certificate: X509Certificate;
  private readonly chain: readonly X509Certificate[];
  private readonly key: KeyObject;

  /** `certFile` may also hold intermediate certificates. */
  constructor(
    certFile: string,
    keyFile: string,
    private readonly digest: Digest,
  ) {
    this.chain = readCertificates(certFile);
    this.key = readCredential(keyFile, "an unencrypted private key in PEM", createPrivateKey);
    const own = this.chain.find((each) => each.checkPrivateKey(this.key));
    if (!own) throw new TextError(`${keyFile} is not the key of a certificate in ${certFile}; name the pair`);
    if (!isRsaOrEcdsa(this.key))
      throw new TextError(`${keyFile} is an ${this.key.asymmetricKeyType} key; use RSA or ECDSA`);
    this.certificate = own;
  }

  sign(content: Iterable<Uint8Array>): Uint8Array {
    const hash = createHash(this.digest);
    for (const bytes of content) hash.update(bytes);
    const attribute = (attrType: string, value: ArrayBuffer): cms.Attribute =>
      new cms.Attribute({ attrType, attrValues: [value] });
    // In DER's order, which for these three is by length.
    const signedAttrs = [
      attribute(CONTENT_TYPE, DATA),
      attribute(SIGNING_TIME, AsnConvert.serialize(new Time(new Date(Math.floor(Date.now() / 1000) * 1000)))),
      attribute(MESSAGE_DIGEST, AsnConvert.serialize(new OctetString(hash.digest()))),
    ];
    const [digestOid, ecdsaOid] = DIGESTS[this.digest];
    const digestAlgorithm = new AlgorithmIdentifier({ algorithm: digestOid, parameters: null });
    const { issuer, serialNumber } = AsnConvert.parse(this.certificate.raw, Certificate).tbsCertificate;
    const signerInfo = new cms.SignerInfo({
      version: 1,
      sid: new cms.SignerIdentifier({
        issuerAndSerialNumber: new cms.IssuerAndSerialNumber({ issuer, serialNumber }),
      }),
      digestAlgorithm,
      signedAttrs,
      signatureAlgorithm: new AlgorithmIdentifier(
        this.key.asymmetricKeyType === "rsa" ? { algorithm: RSA, parameters: null } : { algorithm: ecdsaOid },
      ),
      signature: new OctetString(sign(this.digest, signedBytes(signedAttrs), this.key)),
    });
    const signedData = new cms.SignedData({
      version: 1,
      digestAlgorithms: new cms.DigestAlgorithmIdentifiers([digestAlgorithm]),
      encapContentInfo: new cms.EncapsulatedContentInfo({ eContentType: cms.id_data }),
      certificates: new cms.CertificateSet(
        this.chain.map(
          ({ raw }) => new cms.CertificateChoices({ certificate: AsnConvert.parse(raw, Certificate) }),
        ),
      ),
      signerInfos: new cms.SignerInfos([signerInfo]),
    });
    return der(
      new cms.ContentInfo({ contentType: cms.id_signedData, content: AsnConvert.serialize(signedData) }),
    );
  }
}

/** Node reads a certificate's key only when it is asked for, and throws for a damaged or unknown one. */
function hasKey(certificate: X509Certificate): boolean {
  try {
    return certificate.publicKey.type === "public";
  } catch {
    return false;
  }
}

function signingTimeOf({ signedAttrs }: cms.SignerInfo): number | undefined {
  const value = signedAttrs?.find(({ attrType }) => attrType === SIGNING_TIME)?.attrValues[0];
  try {
    return value && AsnConvert.parse(value, Time).getTime().getTime();
  } catch {
    // No check depends on the attribute, so one that cannot be read counts as absent.
    return undefined;
  }
}

interface Block {
  readonly info: cms.SignerInfo;
  readonly signed: Buffer;
  readonly certificates: X509Certificate[];
}

/**
 * Does all the ASN.1 parsing and encoding inside one `try`, because the library can also throw when it
 * encodes again what it has parsed.
 */
function parseBlock(block: Uint8Array): Block {
  try {
    const { signerInfos, certificates = [] } = AsnConvert.parse(
      AsnConvert.parse(block, cms.ContentInfo).content,
      cms.SignedData,
    );
    const [info] = signerInfos;
    const all = [...certificates]
      .slice(0, MAX_CERTIFICATES)
      .map(({ certificate }) => new X509Certificate(der(certificate)));
    if (info)
      return { info, signed: signedBytes([...(info.signedAttrs ?? [])]), certificates: all.filter(hasKey) };
  } catch {
    // The parser's own message would mean nothing to an operator.
  }
  throw new SignatureError(block.length === 0 ? "it is not signed" : "its PKCS#7 block is damaged");
}

/**
 * A file's signature. The constructor checks that one of the enclosed certificates made it, before any
 * content is read. `update` and `finish` then check the content against the signed digest.
 */
export class Signature {
  readonly signatory: Signatory;
  readonly digest: Digest;
  /** By the signer's clock. */
  readonly signedAt: number | undefined;
  private readonly hash: Hash;
  private readonly expected: Buffer;

  constructor(block: Uint8Array) {
    const { info, signed, certificates } = parseBlock(block);
    const { algorithm } = info.digestAlgorithm;
    const digest = (Object.keys(DIGESTS) as Digest[]).find((name) => DIGESTS[name][0] === algorithm);
    if (!digest) throw new SignatureError(`its digest ${algorithm} is not supported; sign with SHA-256`);
    const value = info.signedAttrs?.find(({ attrType }) => attrType === MESSAGE_DIGEST)?.attrValues[0];
    if (!value) throw new SignatureError("its signature lacks the standard attributes; sign without -noattr");
    const certificate = certificates.find(
      ({ publicKey }) =>
        isRsaOrEcdsa(publicKey) && verify(digest, signed, publicKey, Buffer.from(info.signature.buffer)),
    );
    if (!certificate)
      throw new SignatureError("its signature was not made by any RSA or ECDSA certificate that it carries");
    this.signatory = { certificate, others: certificates };
    this.digest = digest;
    this.signedAt = signingTimeOf(info);
    this.hash = createHash(digest);
    this.expected = Buffer.from(value);
  }

  update(content: Uint8Array): void {
    this.hash.update(content);
  }

  finish(): void {
    if (!this.expected.equals(der(new OctetString(this.hash.digest()))))
      throw new SignatureError("its content does not match its signature: it was altered or cut short");
  }
}
