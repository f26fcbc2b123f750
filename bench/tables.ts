/** The tables that are measured. No two prefixes overlap, so every server owes the same answer. */

export interface Prefix {
  readonly bytes: Buffer;
  readonly length: number;
}

export interface Table {
  readonly name: string;
  readonly size: number;
  prefix(index: number): Prefix;
}

/** What the tables lie in. These addresses are only ever payload. */
export const SPACE = ["10.0.0.0/8", "32.0.0.0/3", "3fff::/20"];

export function scramble(value: number): number {
  const once = Math.imul(value ^ (value >>> 16), 0x45d9f3b);
  const twice = Math.imul(once ^ (once >>> 16), 0x45d9f3b);
  return (twice ^ (twice >>> 16)) >>> 0;
}

/** Keeps the first `length` bits, and takes the rest from `seed`, or with none, clears them. */
export function withHostBits({ bytes, length }: Prefix, seed?: number): Buffer {
  const result = Buffer.from(bytes);
  for (let i = length >> 3; i < bytes.length; i++) {
    const host = i === length >> 3 ? 0xff >> (length & 7) : 0xff;
    result[i] = ((bytes[i] ?? 0) & ~host) | (seed === undefined ? 0 : scramble(seed * 16 + i) & host);
  }
  return result;
}

/** A prefix at a random place in a block of its own. The blocks come in no order. */
function scattered(block: Prefix, index: number, lengths: readonly number[]): Prefix {
  const length = lengths[scramble(index) % lengths.length] ?? 0;
  return { bytes: withHostBits({ bytes: withHostBits(block, index), length }), length };
}

const shuffled = (index: number, bits: number): number => Math.imul(index, 0x9e3779b1) & ((1 << bits) - 1);

export function dense(size: number): Table {
  const prefix = (index: number): Prefix => {
    const bytes = Buffer.alloc(4);
    bytes.writeUInt32BE(0x0a000000 + index);
    return { bytes, length: 32 };
  };
  return { name: `${size.toLocaleString("en")} IPv4 /32s`, size, prefix };
}

export const MIXED_IPV4: Table = {
  name: "100,000 IPv4 /20s to /32s",
  size: 100_000,
  prefix(index) {
    const bytes = Buffer.alloc(4);
    bytes.writeUInt32BE(0x20000000 + (shuffled(index, 17) << 12));
    return scattered({ bytes, length: 20 }, index, [20, 21, 22, 23, 24, 24, 24, 24, 24, 24, 28, 32]);
  },
};

export const MIXED_IPV6: Table = {
  name: "100,000 IPv6 /40s to /128s",
  size: 100_000,
  prefix(index) {
    const bytes = Buffer.alloc(16);
    bytes.writeUIntBE(0x3fff000000 + shuffled(index, 20), 0, 5);
    return scattered({ bytes, length: 40 }, index, [40, 44, 48, 48, 48, 48, 56, 56, 64, 64, 128]);
  },
};
