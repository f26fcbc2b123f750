/** Reads the frames of pcap and pcapng files, a block at a time. */
import { closeSync, openSync, readSync } from "node:fs";
import { fileCause } from "../../host/errors.ts";
import { TextError } from "../../wire/ip.ts";

export interface Frame {
  /** From 1, as Wireshark counts. */
  readonly number: number;
  /** Seconds since 1970, where the file says. */
  readonly time: number | undefined;
  readonly linkType: number;
  readonly bytes: Uint8Array;
}

/** A capture that cannot be read any further. */
export class CaptureError extends Error {}

/** Reads some bytes into `into` at `offset`, and returns how many. It returns 0 at the end of the input. */
export type ByteSource = (into: Uint8Array, offset: number) => number;

const MAX_BLOCK = 16 << 20;
/** A buffer starts at most this large and grows as bytes come, since a length field may lie. */
const FIRST_BUFFER = 1 << 16;
const MAX_INTERFACES = 1 << 16;
const PCAP_MICROSECONDS = 0xa1b2c3d4;
const PCAP_NANOSECONDS = 0xa1b23c4d;
const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
const Block = { section: 0x0a0d0d0a, interface: 1, packet: 2, simplePacket: 3, enhancedPacket: 6 } as const;
const OPTION_TIME_RESOLUTION = 9;

class Input {
  frames = 0;
  littleEndian = true;

  constructor(
    private readonly read: ByteSource,
    readonly path: string,
  ) {}

  /** Up to `size` bytes: fewer only at the end of the file. */
  upTo(size: number): Buffer {
    if (size < 0 || size > MAX_BLOCK) throw this.damaged();
    let bytes = Buffer.alloc(Math.min(size, FIRST_BUFFER));
    let filled = 0;
    for (let count = 1; count > 0 && filled < size; filled += count) {
      if (filled === bytes.length) bytes = Buffer.concat([bytes], Math.min(size, 2 * filled));
      count = this.read(bytes, filled);
    }
    return bytes.subarray(0, filled);
  }

  exactly(size: number): Buffer {
    const bytes = this.upTo(size);
    if (bytes.length < size) throw new CaptureError(`${this.path} is cut short after frame ${this.frames}`);
    return bytes;
  }

  /** The start of the next record, or undefined at a clean end. */
  header(size: number): Buffer | undefined {
    const first = this.upTo(1);
    return first.length > 0 ? Buffer.concat([first, this.exactly(size - 1)]) : undefined;
  }

  u16(bytes: Buffer, offset: number): number {
    return this.number(bytes, offset, 2);
  }

  u32(bytes: Buffer, offset: number): number {
    return this.number(bytes, offset, 4);
  }

  damaged(): CaptureError {
    return new CaptureError(`${this.path} is damaged after frame ${this.frames}`);
  }

  private number(bytes: Buffer, offset: number, size: number): number {
    if (offset + size > bytes.length) throw this.damaged();
    return this.littleEndian ? bytes.readUIntLE(offset, size) : bytes.readUIntBE(offset, size);
  }
}

function* readPcap(input: Input, ticksPerSecond: number): Generator<Frame> {
  const linkType = input.u32(input.exactly(20), 16) & 0xffff;
  for (let header = input.header(16); header; header = input.header(16)) {
    const bytes = input.exactly(input.u32(header, 8));
    const time = input.u32(header, 0) + input.u32(header, 4) / ticksPerSecond;
    yield { number: ++input.frames, time, linkType, bytes };
  }
}

interface Interface {
  readonly linkType: number;
  readonly ticksPerSecond: number;
}

function readInterface(input: Input, body: Buffer): Interface {
  let ticksPerSecond = 1e6;
  for (let at = 8; at + 4 < body.length; at += 4 + Math.ceil(input.u16(body, at + 2) / 4) * 4) {
    const value = body[at + 4] ?? 0;
    if (input.u16(body, at) === OPTION_TIME_RESOLUTION)
      ticksPerSecond = value & 0x80 ? 2 ** (value & 0x7f) : 10 ** value;
  }
  return { linkType: input.u16(body, 0), ticksPerSecond };
}

function readPacketBlock(input: Input, type: number, body: Buffer, interfaces: readonly Interface[]): Frame {
  const simple = type === Block.simplePacket;
  const link = interfaces[simple ? 0 : type === Block.packet ? input.u16(body, 0) : input.u32(body, 0)];
  const size = input.u32(body, simple ? 0 : 12);
  if (!link || (!simple && 20 + size > body.length)) throw input.damaged();
  const time = simple ? undefined : (input.u32(body, 4) * 2 ** 32 + input.u32(body, 8)) / link.ticksPerSecond;
  const start = simple ? 4 : 20;
  return { number: ++input.frames, time, linkType: link.linkType, bytes: body.subarray(start, start + size) };
}

function* readPcapng(input: Input, firstType: Buffer): Generator<Frame> {
  let interfaces: Interface[] = [];
  for (let head: Buffer | undefined = firstType; head; head = input.header(4)) {
    const type = input.u32(head, 0);
    // Every block has at least its length and four more bytes, which in a section give the byte order.
    const start = input.exactly(8);
    if (type === Block.section) {
      input.littleEndian = start.readUInt32LE(4) === BYTE_ORDER_MAGIC;
      interfaces = [];
    }
    const body = Buffer.concat([start.subarray(4), input.exactly(input.u32(start, 0) - 12)]).subarray(0, -4);
    if (type === Block.interface) interfaces.push(readInterface(input, body));
    else if (type === Block.packet || type === Block.simplePacket || type === Block.enhancedPacket) {
      yield readPacketBlock(input, type, body, interfaces);
    }
    if (interfaces.length > MAX_INTERFACES)
      throw new CaptureError(`${input.path} has more than ${MAX_INTERFACES} interfaces`);
  }
}

/** Throws a `TextError` at once if the input is not a capture file. `path` is used only in error messages. */
export function framesOf(read: ByteSource, path: string): Generator<Frame> {
  const input = new Input(read, path);
  const magic = input.upTo(4);
  for (const littleEndian of magic.length === 4 ? [true, false] : []) {
    input.littleEndian = littleEndian;
    const value = input.u32(magic, 0);
    if (value === Block.section) return readPcapng(input, magic);
    if (value === PCAP_MICROSECONDS) return readPcap(input, 1e6);
    if (value === PCAP_NANOSECONDS) return readPcap(input, 1e9);
  }
  const remedy =
    magic[0] === 0x1f && magic[1] === 0x8b ? "unpack it with gunzip" : "make one with tcpdump -w";
  throw new TextError(`${path} is not a pcap or pcapng file; ${remedy}`);
}

/** Throws after the last whole frame where the file is cut short or damaged. */
export function* readCapture(path: string): Generator<Frame> {
  let file: number | undefined;
  let frames: Generator<Frame>;
  try {
    const opened = openSync(path, "r");
    file = opened;
    frames = framesOf((into, offset) => readSync(opened, into, offset, into.length - offset, null), path);
  } catch (error) {
    if (file !== undefined) closeSync(file);
    throw error instanceof TextError ? error : new TextError(`cannot read ${path}: ${fileCause(error)}`);
  }
  try {
    yield* frames;
  } finally {
    closeSync(file);
  }
}
