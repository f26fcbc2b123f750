import { type FileHandle, open, rename, rm } from "node:fs/promises";
import { dirname } from "node:path";

/** Flushes a file or a directory. */
export async function flush(path: string): Promise<void> {
  const handle = await open(path, "r");
  await handle.sync().finally(() => handle.close());
}

/** Moves a finished file into place, so that a crash leaves the old one or the whole new one. */
export async function moveDurably(from: string, to: string): Promise<void> {
  await flush(from);
  await rename(from, to);
  await flush(dirname(to));
}

/** `make` creates the file at the path that it is given. If it fails, `path` is left as it was. */
export async function replaceFile(path: string, make: (temporary: string) => Promise<void>): Promise<void> {
  const temporary = `${path}.${process.pid}.new`;
  try {
    await make(temporary);
    await moveDurably(temporary, path);
  } finally {
    await rm(temporary, { force: true });
  }
}

/**
 * Reads the rest of a file in chunks of `size` bytes; only the last is shorter. All chunks share one buffer,
 * so each is valid only until the next is read.
 */
export async function* chunksOf(file: FileHandle, size: number): AsyncGenerator<Uint8Array> {
  const buffer = new Uint8Array(size);
  for (let filled = size; filled === size; ) {
    filled = 0;
    for (let count = 1; count > 0 && filled < size; filled += count)
      count = (await file.read(buffer, filled, size - filled, null)).bytesRead;
    yield buffer.subarray(0, filled);
  }
}
