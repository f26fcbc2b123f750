/** NERD's signature blocks, and the certificates in them. */
import { ok } from "node:assert";
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { Signature } from "../../../nerd/format/pkcs7.ts";
import { SignatureError, Trust } from "../../../nerd/format/trust.ts";
import { bytesOf, type Parser } from "../parser.ts";

/** Files, since signing is random and a replay needs the same bytes. docs/internals/testing.md says how they are made. */
function fixture(name: string): string {
  const root = import.meta.url.replace(/(\.test\/tools\/)?test\/fuzz\/parsers\/[^/]+$/, "");
  return fileURLToPath(new URL(`test/fuzz/signed/${name}`, root));
}

const NAME = "nerd.example.net";
const CONTENT = bytesOf("records");
const WITHIN_VALIDITY = Date.UTC(2030, 0);
const BLOCKS = ["ecdsa.der", "rsa.der", "anchor.der"].map((name) => readFileSync(fixture(name)));
const SIGNERS = BLOCKS.map((block) => new Signature(block).signatory.certificate.publicKey);
const TRUST = new Trust({ anchor: fixture("ca.pem"), crl: fixture("crl.pem") });

export const PKCS7_PARSER: Parser = {
  name: "nerd-pkcs7",
  share: 4,
  samples: () => BLOCKS.map((block) => new Uint8Array(block)),
  async check(input) {
    try {
      const signature = new Signature(input);
      await TRUST.check(signature.signatory, NAME, WITHIN_VALIDITY);
      signature.update(CONTENT);
      signature.finish();
      const { publicKey } = signature.signatory.certificate;
      ok(
        SIGNERS.some((each) => each.equals(publicKey)),
        "another key is trusted",
      );
      return true;
    } catch (error) {
      if (error instanceof SignatureError) return false;
      throw error;
    }
  },
};
