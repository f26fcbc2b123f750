/** A published directory, whose paths are the URIs of RFC 6837 §4. */
import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { errorCode, fileCause } from "../../host/errors.ts";
import { readBoundedFile } from "../../host/system/bounded-file.ts";
import { parseVersion } from "../format/header.ts";
import { type ChangeFile, changesPath, ENTIRE_PATH, type Listing, VERSION_PATH } from "../format/uris.ts";

const MAX_VERSION_FILE = 1024;

export function unlessAbsent(error: unknown): undefined {
  if (errorCode(error) === "ENOENT") return undefined;
  throw error;
}

/** The entries of a directory that are version numbers. */
export async function versionsIn(directory: string): Promise<number[]> {
  const names = (await readdir(directory).catch(unlessAbsent)) ?? [];
  return names.flatMap((name) => parseVersion(name) ?? []);
}

export async function publishedVersion(directory: string): Promise<number | undefined> {
  const path = join(directory, VERSION_PATH);
  try {
    return parseVersion(readBoundedFile(path, MAX_VERSION_FILE).toString().trim());
  } catch (error) {
    if (errorCode(error) === "ENOENT") return undefined;
    throw new Error(`cannot read ${path}: ${fileCause(error)}`);
  }
}

/** Lists the files of one database, whose directory is `directory`. */
export async function listingOf(directory: string, version: number): Promise<Listing> {
  const changes: ChangeFile[] = [];
  for (const to of await versionsIn(directory))
    for (const from of await versionsIn(join(directory, String(to), "changes")))
      changes.push({ from, to, file: join(directory, changesPath(from, to)) });
  return { version, entire: join(directory, ENTIRE_PATH), changes };
}
