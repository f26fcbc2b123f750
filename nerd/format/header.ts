/**
 * The header of a NERD file (RFC 6837 §3), which the records follow (record.ts).
 *
 *   bytes     1          1          2          4           4
 *        | Schema=1 | DB Code | name size | version | old version |
 *   bytes                 n                      2        2    block size
 *        | name, padded to a multiple of 4 | block size | - | PKCS#7 block |
 *
 * The DB Code is 0 for an entire database, whose old version is 0, and 1 for a change file.
 */
import { utf8ToBytes } from "@noble/hashes/utils.js";
import { byteAt, u16At } from "../../wire/bytes.ts";
import { FormatError } from "./error.ts";

const SCHEMA = 1;
const FIXED_SIZE = 12;
const MAX_NAME = 256;
const MAX_BLOCK = 0xffff;
export const MAX_HEADER = FIXED_SIZE + MAX_NAME + 4 + MAX_BLOCK;
export const MAX_VERSION = 0xffffffff;
/**
 * §4.2: version numbers wrap around. A wrap is assumed if the old version is within this distance of the
 * maximum, and the new one is within it of zero.
 */
const WRAP_WINDOW = 10_000;

export interface Header {
  readonly name: string;
  readonly version: number;
  /** Present in a change file, and only there. */
  readonly oldVersion?: number | undefined;
}

export interface ReadHeader {
  readonly header: Header;
  readonly block: Uint8Array;
  /** The header as it was signed: with no PKCS#7 block, and a block size of 0. */
  readonly unsigned: Uint8Array;
  /** Where the records start. */
  readonly size: number;
}

function hasWrapped(from: number, to: number): boolean {
  return from > MAX_VERSION - WRAP_WINDOW && to < WRAP_WINDOW;
}

export function isNewer(version: number, than: number): boolean {
  return hasWrapped(than, version) || (version > than && !hasWrapped(version, than));
}

export function parseVersion(text: string): number | undefined {
  return /^\d{1,10}$/.test(text) && Number(text) <= MAX_VERSION ? Number(text) : undefined;
}

function blockSizeOffset(nameSize: number): number {
  return FIXED_SIZE + ((nameSize + 3) & ~3);
}

export function writeHeader(header: Header, block: Uint8Array = new Uint8Array()): Uint8Array {
  if (block.length > MAX_BLOCK)
    throw new Error(`the signature takes ${block.length} bytes and ${MAX_BLOCK} fit; use a shorter chain`);
  const name = utf8ToBytes(header.name);
  const at = blockSizeOffset(name.length);
  const bytes = new Uint8Array(at + 4 + block.length);
  const view = new DataView(bytes.buffer);
  bytes.set([SCHEMA, header.oldVersion === undefined ? 0 : 1]);
  view.setUint16(2, name.length);
  view.setUint32(4, header.version);
  view.setUint32(8, header.oldVersion ?? 0);
  bytes.set(name, FIXED_SIZE);
  view.setUint16(at, block.length);
  bytes.set(block, at + 4);
  return bytes;
}

/** `bytes` are the first `MAX_HEADER` bytes of the file, or all of a shorter one. */
export function readHeader(bytes: Uint8Array): ReadHeader {
  const [schema = SCHEMA, code = 0] = bytes;
  if (schema !== SCHEMA)
    throw new FormatError(`it is no NERD file of schema ${SCHEMA}: its first byte is ${schema}`);
  if (code > 1)
    throw new FormatError(`its DB Code is ${code}, which is neither an entire database nor an update`);
  const nameSize = u16At(bytes, 2);
  if (nameSize > MAX_NAME) throw new FormatError(`its name has ${nameSize} bytes, too many for a DNS name`);
  const at = blockSizeOffset(nameSize);
  const size = at + 4 + u16At(bytes, at);
  if (bytes.length < size) throw new FormatError("it is truncated: it ends inside the header");
  // The RFC does not say whether the size counts the padding, so both are read.
  const name = String.fromCharCode(...bytes.subarray(FIXED_SIZE, at)).replace(/\0+$/, "");
  if (!/^[\w-]+(\.[\w-]+)*$/.test(name)) throw new FormatError("its name is not a DNS name");
  const view = new DataView(bytes.buffer, bytes.byteOffset);
  const [version, oldVersion] = [view.getUint32(4), view.getUint32(8)];
  if (code === 0 && oldVersion !== 0)
    throw new FormatError("it is an entire database, but has an old version");
  if (code === 1 && !isNewer(version, oldVersion))
    throw new FormatError(`it goes back from version ${oldVersion} to ${version}`);
  return {
    header: { name: name.toLowerCase(), version, oldVersion: code === 1 ? oldVersion : undefined },
    block: Uint8Array.from(bytes.subarray(at + 4, size)),
    unsigned: Uint8Array.from({ length: at + 4 }, (_, i) => (i >> 1 === at >> 1 ? 0 : byteAt(bytes, i))),
    size,
  };
}
