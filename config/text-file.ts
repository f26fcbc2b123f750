import { closeSync, openSync, readSync } from "node:fs";
import { fileCause } from "../host/errors.ts";
import { TextError } from "../wire/ip.ts";

export function encodingOf(bytes: Uint8Array): string {
  const [first, second] = bytes;
  // Without a byte-order mark, UTF-16 is recognised by the zero byte in its first (ASCII) character.
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return "utf-16be";
  return "utf-8";
}

function readUpTo(path: string, limit: number): Uint8Array {
  const bytes = Buffer.allocUnsafe(limit);
  const file = openSync(path, "r");
  try {
    let size = 0;
    for (let count = 1; count > 0 && size < limit; size += count)
      count = readSync(file, bytes, size, limit - size, null);
    return bytes.subarray(0, size);
  } finally {
    closeSync(file);
  }
}

/**
 * Reads UTF-8 or UTF-16, with or without a byte-order mark and with any line ending. Bytes that are
 * neither become U+FFFD, which is harmless in a comment and which callers refuse in a value.
 */
export function readTextFile(path: string, maxBytes: number): string {
  let bytes: Uint8Array;
  try {
    bytes = readUpTo(path, maxBytes + 1);
  } catch (error) {
    throw new TextError(fileCause(error));
  }
  if (bytes.length > maxBytes) throw new TextError(`it is larger than ${maxBytes} bytes`);
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes);
  if (text.includes("\0")) throw new TextError("it is not UTF-8 or UTF-16 text");
  return text.replace(/\r\n?/g, "\n");
}

export const MAX_KEY_FILE = 4096;
