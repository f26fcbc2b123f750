/** Which Map-Server set an EID belongs to (RFC 9962 §5.1, §5.2). */
import { hmac } from "@noble/hashes/hmac.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, concatBytes, utf8ToBytes } from "@noble/hashes/utils.js";
import { PrefixTable } from "../../store/prefix-table.ts";
import { byteAt } from "../../wire/bytes.ts";
import {
  commonBits,
  type Eid,
  Family,
  firstAddress,
  halves,
  isGroupEid,
  isIpEid,
  isRange,
  splitGroup,
  withLength,
} from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { formatIp, isMulticast } from "../../wire/ip.ts";

export const MAX_MODULUS = 4096;
export const HASH_NAMES = ["rfc9962", "lispers.net"] as const;
export type HashName = (typeof HASH_NAMES)[number];

export interface LookupLength {
  readonly range: Eid;
  readonly length: number;
}

export interface HashSettings {
  readonly modulus: number;
  readonly hash: HashName;
  /** In bytes of the string. */
  readonly hashMask?: number | undefined;
  readonly lookupLengths: readonly LookupLength[];
}

/** The most blocks that `setsOf` hashes. For a prefix with more, it returns every set. */
const MAX_BLOCKS = 4096;
const MAX_CACHED_BLOCKS = 65_536;
const LISPERS_KEY = utf8ToBytes("lisp-decent");

interface Block {
  readonly length: number;
  readonly index: number;
}

/** The group of a multicast EID, however it is written. */
function groupOf(eid: Eid): Eid | undefined {
  if (isGroupEid(eid)) return splitGroup(eid).group;
  return isIpEid(eid) && isMulticast(eid.bytes) ? eid : undefined;
}

/** The address that starts with `prefix`, has `first` as its next byte, and has `rest` in all later bytes. */
function filled(prefix: Eid, first: number, rest: number): Eid {
  const start = prefix.length >> 3;
  const bytes = prefix.bytes.map((byte, i) => (i < start ? byte : i === start ? first : rest));
  return { ...prefix, bytes, length: bytes.length * 8 };
}

/** The RFC shows only IP addresses. MAC addresses and names are written as lispers.net writes them. */
function textOf(eid: Eid): Uint8Array {
  const instance = `[${eid.iid}]`;
  if (eid.family === Family.name)
    return concatBytes(utf8ToBytes(`${instance}'`), eid.bytes, utf8ToBytes("'"));
  if (eid.family !== Family.mac) return utf8ToBytes(instance + formatEid({ ...eid, iid: 0 }));
  return utf8ToBytes(`${instance}${bytesToHex(eid.bytes).replace(/.{4}(?!$)/g, "$&-")}/${eid.length}`);
}

export class PullHash {
  private readonly ranges = new PrefixTable<LookupLength>();
  private blocks = new PrefixTable<Block>();
  private cachedBlocks = 0;

  constructor(readonly settings: HashSettings) {
    for (const lookupLength of settings.lookupLengths) this.ranges.set(lookupLength.range, lookupLength);
  }

  /** The bytes that are hashed: the lookup-length is applied first, and then the hash mask. */
  stringOf(eid: Eid): Uint8Array {
    const group = groupOf(eid);
    if (group) {
      const suffix = this.settings.hash === "lispers.net" ? `/${group.length}` : "";
      return utf8ToBytes(`[${eid.iid}]${formatIp(group.bytes)}${suffix}`);
    }
    const length = this.ranges.longest(eid)?.length ?? eid.length;
    return textOf(withLength(eid, length)).subarray(0, this.settings.hashMask);
  }

  /** The Name Index of a string: its digest as a big-endian integer, modulo the modulus. */
  indexOf(string: Uint8Array): number {
    const { hash, modulus } = this.settings;
    const digest = hash === "rfc9962" ? sha256(string) : hmac(sha256, LISPERS_KEY, string).subarray(0, 6);
    return digest.reduce((rest, byte) => (rest * 256 + byte) % modulus, 0);
  }

  /**
   * The set that answers for `eid`, and the length of a prefix around it whose every address hashes
   * to the same string. A range is looked up by its first address.
   */
  blockOf(eid: Eid): Block {
    const group = isGroupEid(eid) ? groupOf(eid) : undefined;
    const address = firstAddress(group ?? eid);
    if (!isRange(address)) {
      // If the hash mask does not truncate this name, longer names that start with it may each belong to
      // another set. The block is then made longer than the name, so that it does not include them.
      const open = this.settings.hashMask !== undefined && !this.isTruncated(eid);
      return { length: eid.length + Number(open), index: this.indexOf(this.stringOf(eid)) };
    }
    return this.blocks.longest(address) ?? this.remember(address);
  }

  /** Every set to which an address of `prefix` can hash, in order. */
  setsOf(prefix: Eid): number[] {
    const { modulus } = this.settings;
    const all = Array.from({ length: modulus }, (_, index) => index);
    // A name covers all longer names that start with it. They all hash to the same set only if the hash mask
    // truncates the name.
    if (!isRange(prefix) && !isGroupEid(prefix) && !this.isTruncated(prefix)) return all;
    const found = new Set<number>();
    const queue = [prefix];
    for (const part of queue) {
      if (found.size === modulus || queue.length > 2 * MAX_BLOCKS) return all;
      const block = this.blockOf(part);
      found.add(block.index);
      if (block.length > part.length) queue.push(...halves(part));
    }
    return all.filter((index) => found.has(index));
  }

  private isTruncated(eid: Eid): boolean {
    return (this.settings.hashMask ?? Number.POSITIVE_INFINITY) < textOf(eid).length;
  }

  /** Computes a block and caches it, so that later requests need not build the string and hash it. */
  private remember(address: Eid): Block {
    if (++this.cachedBlocks > MAX_CACHED_BLOCKS) {
      this.blocks = new PrefixTable();
      this.cachedBlocks = 1;
    }
    const block = { length: this.blockLength(address), index: this.indexOf(this.stringOf(address)) };
    this.blocks.set(withLength(address, block.length), block);
    return block;
  }

  private blockLength(address: Eid): number {
    if (groupOf(address)) return address.length;
    const rule = this.ranges.longest(address);
    // Within a prefix of this length, all addresses have the same lookup-length and none is multicast.
    const multicast = Uint8Array.of(address.family === Family.ipv4 ? 0xe0 : 0xff);
    const uniform = Math.max(
      rule?.range.length ?? 0,
      this.ranges.clearance(address),
      isIpEid(address) ? commonBits(address.bytes, multicast, 8) + 1 : 0,
    );
    const lookupLength = rule?.length ?? address.length;
    return Math.max(uniform, this.maskedLength(address, lookupLength));
  }

  /**
   * The shortest prefix length, in whole octets or IPv6 groups, at which all addresses in the prefix have the
   * same text within the hash mask. It is enough to compare three addresses of the prefix. Between them they
   * have the longest and the shortest runs of zeros, which decide which run RFC 5952 compresses to "::".
   */
  private maskedLength(address: Eid, lookupLength: number): number {
    const { hashMask } = this.settings;
    const step = address.family === Family.ipv6 ? 16 : 8;
    for (let length = 0; hashMask && length < lookupLength; length += step) {
      const prefix = withLength(address, length);
      const endings = [filled(prefix, 0, 0), filled(prefix, 0x80, 0), filled(prefix, 0xff, 0xff)];
      const [zeros = new Uint8Array(), ...others] = endings.map((ending) =>
        textOf(withLength(ending, lookupLength)),
      );
      const alike = (other: Uint8Array): boolean =>
        zeros.subarray(0, hashMask).every((byte, i) => byte === byteAt(other, i));
      if (others.every(alike)) return length;
    }
    return lookupLength;
  }
}
