import { closeSync, openSync, readSync } from "node:fs";

const CHUNK = 1 << 16;

/**
 * Reads a whole file, or throws once it has passed `limit` bytes. The bytes are counted as they are read,
 * because a device or a pipe has no size to check in advance.
 */
export function readBoundedFile(path: string, limit: number): Buffer {
  const file = openSync(path, "r");
  try {
    const chunks: Buffer[] = [];
    const buffer = Buffer.alloc(CHUNK);
    for (let size = 0; size <= limit; ) {
      const count = readSync(file, buffer, 0, CHUNK, null);
      if (count === 0) return Buffer.concat(chunks);
      chunks.push(Buffer.from(buffer.subarray(0, count)));
      size += count;
    }
    throw new Error(`it is larger than ${limit} bytes`);
  } finally {
    closeSync(file);
  }
}
