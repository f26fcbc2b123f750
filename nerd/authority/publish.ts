/**
 * The NERD authority (RFC 6837), which turns a list of mappings into signed files that routers download. The
 * `nerd` commands in cli/commands/nerd/ take a database through these steps:
 *
 * 1. Build. csv.ts reads the mappings, and rows.ts sorts them into a table. For a change file,
 *    ../format/changes.ts compares that with an earlier version. ../format/signed-file.ts signs and writes
 *    the file, with a certificate such as certificates.ts makes.
 * 2. Publish. This file checks that the new files agree with each other and with what is already published,
 *    and then copies them into a directory tree (tree.ts) whose paths are the URIs of §4.
 * 3. Serve. server.ts, or any web server, offers that tree over HTTP.
 *
 * ../client/service.ts describes the router's side.
 */
import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { constants, copyFile, link, mkdir, rm, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { fileCause } from "../../host/errors.ts";
import { replaceFile } from "../../host/system/files.ts";
import { applyChanges } from "../format/changes.ts";
import { type Header, isNewer } from "../format/header.ts";
import type { NerdFile } from "../format/signed-file.ts";
import type { Table } from "../format/table.ts";
import { changesPath, ENTIRE_PATH, furthest, VERSION_PATH } from "../format/uris.ts";
import { listingOf, publishedVersion, versionsIn } from "./tree.ts";

/** Reads a file, and checks that it is what its own certificate signed. */
type ReadFile = (path: string) => Promise<NerdFile>;

interface InputFile extends Header {
  readonly path: string;
  /** The SHA-256 hash of its records. */
  readonly digest: string;
}

function digestOf({ pages }: Table): string {
  const hash = createHash("sha256");
  for (const { bytes } of pages) hash.update(bytes);
  return hash.digest("hex");
}

async function readInputFile(path: string, read: ReadFile): Promise<InputFile> {
  const { header, table } = await read(path);
  return { ...header, path, digest: digestOf(table) };
}

/**
 * Checks that applying the change file to the published version gives the new entire database. If it did not,
 * routers that applied the changes would differ permanently from those that fetched the entire database.
 */
async function checkLeadsTo(
  entire: InputFile,
  change: InputFile,
  publishedPath: string,
  read: ReadFile,
): Promise<void> {
  const [old, changes] = [await read(publishedPath), await read(change.path)];
  if (digestOf(await applyChanges(old.table, changes.table, async () => undefined)) !== entire.digest)
    throw new Error(
      `${change.path} does not lead from the published version to ${entire.path}; build it again`,
    );
}

async function put(path: string, make: (temporary: string) => Promise<void>): Promise<void> {
  await mkdir(dirname(path), { recursive: true });
  await replaceFile(path, make);
}

function copyOf(path: string): (temporary: string) => Promise<void> {
  return (temporary) => copyFile(path, temporary, constants.COPYFILE_FICLONE);
}

function publishedPathOf({ oldVersion, version }: Header): string {
  return oldVersion === undefined ? ENTIRE_PATH : changesPath(oldVersion, version);
}

/**
 * Returns the version that will be current. Throws if the files are inconsistent, go back in version, or
 * change the content of a version that is already published.
 */
async function checkFiles(directory: string, items: readonly InputFile[], read: ReadFile): Promise<number> {
  const [entire, second] = items.filter(({ oldVersion }) => oldVersion === undefined);
  if (second) throw new Error(`${entire?.path} and ${second.path} are both entire databases; publish one`);
  const published = await publishedVersion(directory);
  const version = entire?.version ?? published;
  if (entire && published !== undefined && isNewer(published, entire.version))
    throw new Error(
      `${entire.path} has version ${version}, and ${published} is published; build a later one`,
    );
  for (const item of items) {
    if (version === undefined || isNewer(item.version, version))
      throw new Error(`${item.path} leads to version ${item.version}; publish that entire database with it`);
    if (entire && item.version === version && published !== undefined && item.oldVersion === published)
      await checkLeadsTo(entire, item, join(directory, ENTIRE_PATH), read);
    const place = join(directory, publishedPathOf(item));
    const replaces = existsSync(place) && (item !== entire || version === published);
    if (replaces && (await readInputFile(place, read)).digest !== item.digest)
      throw new Error(`${item.path} differs from the published version ${item.version}; build a later one`);
  }
  return version ?? 0;
}

/**
 * Writes the files into the tree. The version file comes last, so that no router learns of a version whose
 * files are not there yet.
 */
async function writeTree(directory: string, items: readonly InputFile[], version: number): Promise<void> {
  for (const item of items) await put(join(directory, publishedPathOf(item)), copyOf(item.path));
  const listing = await listingOf(directory, version);
  const known = await versionsIn(join(directory, "current", "changes"));
  for (const from of new Set([...known, ...listing.changes.map((change) => change.from)])) {
    // A plain web server cannot redirect, so it gets the file that the redirect would lead to.
    const file = furthest(listing, from)?.file;
    const place = join(directory, changesPath(from));
    if (file) await put(place, (temporary) => link(file, temporary).catch(() => copyOf(file)(temporary)));
    else await rm(place, { force: true });
  }
  await put(join(directory, VERSION_PATH), (temporary) => writeFile(temporary, `${version}\n`));
}

/**
 * Checks all the files, and then puts them into the tree at `root`. Yields each database once it is
 * published.
 */
export async function* publishFiles(
  paths: readonly string[],
  root: string,
  read: ReadFile,
): AsyncGenerator<{ name: string; version: number; directory: string }> {
  const items: InputFile[] = [];
  for (const path of paths) items.push(await readInputFile(path, read));
  const plans = [];
  for (const name of new Set(items.map((item) => item.name))) {
    const directory = join(root, name);
    const own = items.filter((item) => item.name === name);
    plans.push({ name, directory, own, version: await checkFiles(directory, own, read) });
  }
  for (const { name, directory, own, version } of plans) {
    await writeTree(directory, own, version).catch((error: unknown) => {
      throw new Error(`cannot write to ${directory}: ${fileCause(error)}; put that right, and publish again`);
    });
    yield { name, version, directory };
  }
}
