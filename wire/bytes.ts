export type WireFault = "truncated" | "malformed" | "unknown-afi" | "unsupported" | "too-large";

/** Bytes that are not a message we can read, or a message that no datagram can hold. */
export class WireError extends Error {
  constructor(
    readonly reason: WireFault,
    message: string,
  ) {
    super(message);
  }
}

/** The byte at `index`, or zero past the end. */
export function byteAt(bytes: Uint8Array, index: number): number {
  return bytes[index] ?? 0;
}

export function u16At(bytes: Uint8Array, index: number): number {
  return (byteAt(bytes, index) << 8) | byteAt(bytes, index + 1);
}

export function setU16(bytes: Uint8Array, index: number, value: number): void {
  bytes[index] = value >>> 8;
  bytes[index + 1] = value;
}

/** Orders by length, then by content. */
export function compareBytes(a: Uint8Array, b: Uint8Array): number {
  if (a.length !== b.length) return a.length - b.length;
  for (let i = 0; i < a.length; i++) if (a[i] !== b[i]) return byteAt(a, i) - byteAt(b, i);
  return 0;
}

export function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return compareBytes(a, b) === 0;
}

export function copyBytes(bytes: Uint8Array, start: number, end: number): Uint8Array {
  const copy = new Uint8Array(end - start);
  for (let i = start; i < end; i++) copy[i - start] = byteAt(bytes, i);
  return copy;
}

/**
 * The FNV-1a hash, for spreading values over a table of fixed size. Unless `seed` is secret, an attacker can
 * choose values that collide.
 */
export function spread(bytes: Uint8Array, start: number, end: number, seed: number): number {
  let hash = seed ^ 0x811c9dc5;
  for (let i = start; i < end; i++) hash = Math.imul(hash ^ byteAt(bytes, i), 0x01000193);
  return (hash ^ (hash >>> 15)) >>> 0;
}

// Kept out of the methods that throw them, so that those stay small enough to be inlined.
function truncatedError(count: number, left: number): WireError {
  return new WireError("truncated", `truncated: a field needs ${count} bytes and ${left} are left`);
}

function tooLargeError(room: number): WireError {
  return new WireError("too-large", `the message would exceed ${room} bytes`);
}

/**
 * Reads big-endian fields from the caller's buffer. Byte strings are returned as copies, so they stay valid
 * when the buffer is reused.
 */
export class Reader {
  constructor(
    readonly buffer: Uint8Array,
    public offset = 0,
    readonly end = buffer.length,
  ) {}

  get remaining(): number {
    return this.end - this.offset;
  }

  /** Steps over `count` bytes and returns where they start. */
  skip(count: number): number {
    const { offset } = this;
    if (offset + count > this.end) throw truncatedError(count, this.remaining);
    this.offset = offset + count;
    return offset;
  }

  u8(): number {
    return byteAt(this.buffer, this.skip(1));
  }

  u16(): number {
    return u16At(this.buffer, this.skip(2));
  }

  u32(): number {
    const at = this.skip(4);
    return u16At(this.buffer, at) * 0x10000 + u16At(this.buffer, at + 2);
  }

  u48(): number {
    return this.u16() * 2 ** 32 + this.u32();
  }

  bytes(count: number): Uint8Array {
    return copyBytes(this.buffer, this.skip(count), this.offset);
  }

  /** Reads `count` items. Most lists have one, and the array literal allocates no spare room for those. */
  list<T>(count: number, read: (reader: Reader) => T): T[] {
    const items = count > 0 ? [read(this)] : [];
    while (items.length < count) items.push(read(this));
    return items;
  }

  /** Consumes `count` bytes and returns a reader confined to them. */
  section(count: number): Reader {
    return new Reader(this.buffer, this.skip(count), this.offset);
  }
}

/** The largest UDP payload that IPv4 carries. */
export const MAX_DATAGRAM = 65_507;

/** Up to this many bytes, copying in a loop is faster than calling `Uint8Array.set`. */
const SHORT_COPY = 16;

/** Writes big-endian fields into a buffer, or into a part of one. */
export class Writer {
  offset: number;

  constructor(
    readonly buffer: Uint8Array = new Uint8Array(MAX_DATAGRAM),
    public start = 0,
    private end = buffer.length,
  ) {
    this.offset = start;
  }

  get length(): number {
    return this.offset - this.start;
  }

  /** Starts over in another part of the buffer. */
  moveTo(start: number, end: number): this {
    this.start = start;
    this.end = end;
    return this.reset();
  }

  reset(): this {
    this.offset = this.start;
    return this;
  }

  u8(value: number): void {
    this.buffer[this.reserve(1)] = value;
  }

  u16(value: number): void {
    this.patch16(this.reserve(2), value);
  }

  u32(value: number): void {
    const at = this.reserve(4);
    this.patch16(at, value >>> 16);
    this.patch16(at + 2, value);
  }

  u48(value: number): void {
    this.u16(Math.floor(value / 2 ** 32));
    this.u32(value % 2 ** 32);
  }

  bytes(value: Uint8Array): void {
    if (value.length > SHORT_COPY) this.buffer.set(value, this.reserve(value.length));
    else this.copy(value, 0, value.length);
  }

  /** Writes a part of `source`. The caller then needs no `subarray`, which is slow on a small array. */
  copy(source: Uint8Array, start: number, end: number): void {
    const shift = this.reserve(end - start) - start;
    for (let i = start; i < end; i++) this.buffer[shift + i] = byteAt(source, i);
  }

  zeros(count: number): void {
    this.buffer.fill(0, this.reserve(count), this.offset);
  }

  patch16(at: number, value: number): void {
    setU16(this.buffer, at, value);
  }

  /** A copy of what was written. */
  toBytes(): Uint8Array {
    return new Uint8Array(this.buffer.subarray(this.start, this.offset));
  }

  private reserve(count: number): number {
    const { offset } = this;
    if (offset + count > this.end) throw tooLargeError(this.end - this.start);
    this.offset = offset + count;
    return offset;
  }
}
