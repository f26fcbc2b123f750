/**
 * The Cache Key, which says whose registration an entry is, and of which EID. Sizes are in bytes:
 *
 *     | owner's size 1 | owner 24, 4, 16 or 0 | mask length 1 | EID with its AFI |
 *     | owner's size 1 | owner 24, 4, 16 or 0 | ff ff ff | SHA-256 of mask length and EID 32 |
 *
 * The second form is for long EIDs. The owner is the xTR-ID and Site-ID, or else the xTR's address, or empty.
 */

import { sha256 } from "@noble/hashes/sha2.js";
import { concatBytes } from "@noble/hashes/utils.js";
import type { Owner } from "../../store/owner.ts";
import { NO_OWNER, ownerAt, ownerWith } from "../../store/owner.ts";
import { Reader, WireError, Writer } from "../../wire/bytes.ts";
import type { Eid } from "../../wire/eid.ts";
import { maskLengthOf, readEid, writeEid } from "../../wire/eid-codec.ts";
import { IDENTITY_SIZE, readIdentity } from "../../wire/header.ts";
import { textOf, writeText } from "./packet.ts";

/** A key has at most 255 bytes, and a name may have more. Past this size a hash stands for the EID. */
const MAX_EID_SIZE = 80;
const HASHED = "\xff\xff\xff";
const MAX_REMEMBERED = 65_536;

export interface Subject {
  readonly eid: Eid;
  readonly owner: Owner;
}

function remember<T>(table: Map<string, T>, key: string, value: T): T {
  if (table.size >= MAX_REMEMBERED) table.clear();
  table.set(key, value);
  return value;
}

function encodeOwner({ identity, address }: Owner): string {
  const bytes = identity ? concatBytes(identity.xtrId, identity.siteId) : (address ?? new Uint8Array());
  return String.fromCharCode(bytes.length) + textOf(bytes);
}

function decodeOwner(bytes: Uint8Array): Owner {
  if (bytes.length === IDENTITY_SIZE) return ownerWith(readIdentity(new Reader(bytes)));
  if (bytes.length === 4 || bytes.length === 16) return ownerAt(bytes);
  if (bytes.length === 0) return NO_OWNER;
  throw new WireError("malformed", `a Cache Key with an owner of ${bytes.length} bytes`);
}

export class CacheKeys {
  private readonly writer = new Writer(new Uint8Array(512));
  private readonly encoded = new Map<string, string>();
  private readonly decoded = new Map<string, Owner>();
  /**
   * The long EIDs by their hash. A neighbour can ask only for a key that this node has made, so every hash
   * that it may ask for is here.
   */
  private readonly hashed = new Map<string, Eid>();

  private pruneAt = MAX_REMEMBERED;

  constructor(private readonly isHeld: (eid: Eid) => boolean) {}

  of({ eid, owner }: Subject): string {
    const writer = this.writer.reset();
    writeText(writer, this.encoded.get(owner.key) ?? remember(this.encoded, owner.key, encodeOwner(owner)));
    const start = writer.offset;
    writer.u8(maskLengthOf(eid));
    writeEid(writer, eid.padded ? { ...eid, padded: false } : eid);
    if (writer.offset - start <= MAX_EID_SIZE) return textOf(writer.buffer, 0, writer.offset);
    const hash = HASHED + textOf(sha256(writer.buffer.subarray(start, writer.offset)));
    if (this.hashed.size >= this.pruneAt) this.prune();
    this.hashed.set(hash, eid);
    return textOf(writer.buffer, 0, start) + hash;
  }

  /** `eid` is absent if the key holds the hash of an EID that this node has not seen. */
  parse(key: string): { readonly eid: Eid | undefined; readonly owner: Owner } {
    const { writer } = this;
    writeText(writer.reset(), key);
    const reader = new Reader(writer.buffer, 0, writer.offset);
    const start = reader.skip(reader.u8());
    const name = key.slice(0, reader.offset);
    const owner =
      this.decoded.get(name) ??
      remember(this.decoded, name, decodeOwner(writer.buffer.slice(start, reader.offset)));
    if (key.startsWith(HASHED, reader.offset))
      return { owner, eid: this.hashed.get(key.slice(reader.offset)) };
    return { owner, eid: readEid(reader, reader.u8()) };
  }

  private prune(): void {
    for (const [hash, eid] of this.hashed) if (!this.isHeld(eid)) this.hashed.delete(hash);
    this.pruneAt = this.hashed.size + MAX_REMEMBERED;
  }
}
