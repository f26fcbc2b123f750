/**
 * The Authentication Extension (RFC 2334 §B.3.1). Its value, with sizes in bytes, is an SPI and a MAC:
 *
 *     | zero 2 | algorithm 1 | key-id 1 | MAC 16 or 32 |
 *
 * The algorithm is 1 for HMAC-MD5 and 2 for HMAC-SHA-256. The MAC covers the whole packet, with the MAC and
 * checksum fields set to zero.
 */
import { md5 } from "@noble/hashes/legacy.js";
import { sha256 } from "@noble/hashes/sha2.js";
import type { Refusal } from "../../host/drop-reasons.ts";
import type { Key } from "../../wire/auth.ts";
import { Reader, setU16, type Writer } from "../../wire/bytes.ts";
import { type Hmac, hasMac } from "../../wire/hmac.ts";
import { CHECKSUM_OFFSET, ExtensionType, type Packet, writePacket } from "./packet.ts";

export const SCSP_ALGORITHMS = ["hmac-md5", "hmac-sha-256"] as const;
export type ScspAlgorithm = (typeof SCSP_ALGORITHMS)[number];

const SPI_SIZE = 4;
const END_SIZE = 4;

export class Authenticator {
  /** By key-id. Packets are signed with the first key. */
  private readonly macs: Map<number, Hmac>;
  private readonly code: number;
  private readonly blank: Uint8Array;

  constructor(
    private readonly keys: readonly Key[],
    private readonly algorithm: ScspAlgorithm,
  ) {
    const hash = algorithm === "hmac-md5" ? md5 : sha256;
    this.macs = new Map(keys.map((key) => [key.id, key.hmac(hash)]));
    this.code = SCSP_ALGORITHMS.indexOf(algorithm) + 1;
    this.blank = new Uint8Array(SPI_SIZE + hash.outputLen);
    this.blank.set([0, 0, this.code, keys[0]?.id ?? 0]);
  }

  /** Writes the packet with this extension last. */
  write(writer: Writer, packet: Packet): void {
    const start = writer.offset;
    const extensions = [...packet.extensions, { type: ExtensionType.authentication, value: this.blank }];
    writePacket(writer, { ...packet, extensions }, () => {
      const mac = this.macs.get(this.keys[0]?.id ?? 0)?.of(writer.buffer.subarray(start, writer.offset));
      if (mac) writer.buffer.set(mac, writer.offset - END_SIZE - mac.length);
    });
  }

  /** Says why `packet`, which was read from `bytes`, is not authentic. */
  check({ extensions }: Packet, bytes: Uint8Array): Refusal | undefined {
    const value = extensions.find(({ type }) => type === ExtensionType.authentication)?.value;
    const spi = value && value.length >= SPI_SIZE ? new Reader(value).u32() : 0;
    if (spi >>> 8 !== this.code || value?.length !== this.blank.length)
      return {
        reason: "algorithm-refused",
        detail: () => `wrong algorithm: it does not sign with ${this.algorithm}`,
      };
    const mac = this.macs.get(spi & 0xff);
    if (!mac)
      return {
        reason: "unknown-key-id",
        detail: () => `wrong key: it signs with key-id ${spi & 0xff}, which scsp here lacks`,
      };
    const at = value.byteOffset - bytes.byteOffset;
    const plain = new Uint8Array(bytes).fill(0, at + SPI_SIZE, at + value.length);
    setU16(plain, CHECKSUM_OFFSET, 0);
    return hasMac(value, SPI_SIZE, value.length - SPI_SIZE, mac.of(plain))
      ? undefined
      : { reason: "bad-mac", detail: () => "wrong key: compare scsp.key at both ends" };
  }
}
