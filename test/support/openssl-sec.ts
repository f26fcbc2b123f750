// RFC 9303's figures, written out byte by byte over OpenSSL. It shares no code with wire/lisp-sec.ts and wire/otk.ts.
import { createCipheriv, createDecipheriv, createHmac, hkdfSync } from "node:crypto";

const IV = Buffer.from("a6a6a6a6a6a6a6a6", "hex");
const HASHES = { 1: ["sha1", 12], 2: ["sha256", 16] };
const u16 = (value) => [value >> 8, value & 0xff];
const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));

export const kdf = (material, id = 2) => Buffer.from(hkdfSync(HASHES[id][0], material, "", "", 16));

function crypt(make, data, secret, nonce) {
  const cipher = make("id-aes128-wrap", kdf(join(nonce, "OTK-Key-Wrap", secret)), IV);
  return join(cipher.update(data), cipher.final());
}

/** Appends the HMAC of `bytes` followed by that many zeros. */
export function withMac(bytes, key, id = 2) {
  const [hash, length] = HASHES[id];
  const mac = createHmac(hash, key)
    .update(join(bytes, Buffer.alloc(length)))
    .digest();
  return join(bytes, mac.subarray(0, length));
}

export function hasMac(bytes, key, id = 2) {
  return withMac(bytes.subarray(0, -HASHES[id][1]), key, id).equals(bytes);
}

/** `prefixes` are IPv4, as text. */
export function eidAd(prefixes, itrOtk, { cantSign = false, hmacId = 2, kdfId = 2 } = {}) {
  const records = prefixes.flatMap((prefix) => {
    const [address, length] = prefix.split("/");
    return [0, Number(length), 0, 1, ...address.split(".").map(Number)];
  });
  const length = 8 + records.length + HASHES[hmacId][1];
  const head = [...u16(length), ...u16(kdfId), prefixes.length, cantSign ? 0x80 : 0, ...u16(hmacId)];
  return withMac([...head, ...records], itrOtk, hmacId);
}

/** The nonce of the Map-Request in a packet with IPv4 and UDP headers. */
const nonceIn = (inner) => inner.subarray(32, 40);

/** Turns a plain ECM into a Protected Map-Request. With no `secret` the key goes in the clear. */
export function protect(ecm, otk, secret, { keyId = 0, hmacId = 2, kdfId = 2, otkLength = 28, ad } = {}) {
  const inner = ecm.subarray(4);
  const wrapped = secret ? crypt(createCipheriv, otk, secret, nonceIn(inner)) : join(Buffer.alloc(8), otk);
  const head = [0x88, 0, 0, 0, 1, 0, ...u16(hmacId), ...u16(otkLength), keyId, secret ? 2 : 1];
  return join(head, wrapped, ad ?? [0, 4, ...u16(kdfId)], inner);
}

/** Throws where `secret` did not wrap the key. */
export function open(packet, secret) {
  const bytes = Buffer.from(packet);
  const end = 36 + bytes.readUInt16BE(36);
  const inner = bytes.subarray(end);
  const otk = crypt(createDecipheriv, bytes.subarray(12, 36), secret, nonceIn(inner));
  return { head: bytes.subarray(0, 12).toString("hex"), otk, ad: bytes.subarray(36, end), inner };
}

/** Turns a plain Map-Reply into a protected one. */
export function seal(reply, ad, msOtk, hmacId = 2) {
  const tail = [...u16(4 + HASHES[hmacId][1]), ...u16(hmacId)];
  return withMac(join([reply[0] | 2], reply.subarray(1), [1, 0, 0, 0], ad, tail), msOtk, hmacId);
}
