/** NERD files on disk, each read in one pass. */
import { open, writeFile } from "node:fs/promises";
import { chunksOf, replaceFile } from "../../host/system/files.ts";
import { type Header, MAX_HEADER, type ReadHeader, readHeader, writeHeader } from "./header.ts";
import { Signature, type Signer } from "./pkcs7.ts";
import type { Table } from "./table.ts";
import { TableWriter } from "./table-writer.ts";

/** A few milliseconds of work, after which the event loop has a turn. */
const CHUNK = 8 * MAX_HEADER;

export interface NerdFile {
  readonly header: Header;
  readonly table: Table;
}

export interface SignedFile extends NerdFile {
  readonly signature: Signature;
}

/** Is called with the fraction of the file that has been read. It may throw to stop the reading. */
type Progress = (share: number) => void;

async function scan<T extends Signature | undefined>(
  path: string,
  begin: (start: ReadHeader) => Promise<T>,
  progress?: Progress,
): Promise<NerdFile & { signature: T }> {
  const file = await open(path, "r");
  try {
    const { size } = await file.stat();
    const chunks = chunksOf(file, CHUNK);
    const first: Uint8Array = (await chunks.next()).value;
    const start = readHeader(first);
    const signature = await begin(start);
    const writer = new TableWriter(start.header.oldVersion !== undefined);
    let done = start.size;
    const take = (bytes: Uint8Array): void => {
      signature?.update(bytes);
      writer.write(bytes);
      done += bytes.length;
      progress?.(done / size);
    };
    signature?.update(start.unsigned);
    take(first.subarray(start.size));
    for await (const chunk of chunks) take(chunk);
    const table = writer.finish();
    signature?.finish();
    return { header: start.header, table, signature };
  } finally {
    await file.close();
  }
}

/** Checks the format alone. */
export function readUnverified(path: string, progress?: Progress): Promise<NerdFile> {
  return scan(path, async () => undefined, progress);
}

/**
 * Checks the format and the signature. `admit` throws if the signer is not trusted. It is called before any
 * record is read, so an untrusted file cannot use up memory.
 */
export function readSigned(
  path: string,
  admit: (header: Header, signature: Signature) => Promise<unknown> | undefined,
  progress?: Progress,
): Promise<SignedFile> {
  const begin = async ({ header, block }: ReadHeader): Promise<Signature> => {
    const signature = new Signature(block);
    await admit(header, signature);
    return signature;
  };
  return scan(path, begin, progress);
}

/** Returns the file's size. */
export async function writeSigned(
  path: string,
  { header, table }: NerdFile,
  signer: Signer,
): Promise<number> {
  const pages = table.pages.map(({ bytes }) => bytes);
  const start = writeHeader(header, signer.sign([writeHeader(header), ...pages]));
  await replaceFile(path, (temporary) => writeFile(temporary, [start, ...pages]));
  return start.length + table.size;
}
