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

interface Item extends Header {
  readonly path: string;
  /** Of its records. */
  readonly digest: string;
}

function digestOf({ pages }: Table): string {
  const hash = createHash("sha256");
  for (const { bytes } of pages) hash.update(bytes);
  return hash.digest("hex");
}

async function readItem(path: string, read: ReadFile): Promise<Item> {
  const { header, table } = await read(path);
  return { ...header, path, digest: digestOf(table) };
}

/** Routers that took a change file from other input would differ from those that fetched everything, for good. */
async function checkLeadsTo(
  entire: Item,
  change: Item,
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

function placeOf({ oldVersion, version }: Header): string {
  return oldVersion === undefined ? ENTIRE_PATH : changesPath(oldVersion, version);
}

/** Returns the version that will be current, or throws where routers would be misled. */
async function plan(directory: string, items: readonly Item[], read: ReadFile): Promise<number> {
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
    const place = join(directory, placeOf(item));
    const replaces = existsSync(place) && (item !== entire || version === published);
    if (replaces && (await readItem(place, read)).digest !== item.digest)
      throw new Error(`${item.path} differs from the published version ${item.version}; build a later one`);
  }
  return version ?? 0;
}

/** The version is written last, so that no router hears of one whose files are not there yet. */
async function layOut(directory: string, items: readonly Item[], version: number): Promise<void> {
  for (const item of items) await put(join(directory, placeOf(item)), copyOf(item.path));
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

/** Checks all the files, and then puts them into the tree at `root`. Yields each database once it is published. */
export async function* publishFiles(
  paths: readonly string[],
  root: string,
  read: ReadFile,
): AsyncGenerator<{ name: string; version: number; directory: string }> {
  const items: Item[] = [];
  for (const path of paths) items.push(await readItem(path, read));
  const plans = [];
  for (const name of new Set(items.map((item) => item.name))) {
    const directory = join(root, name);
    const own = items.filter((item) => item.name === name);
    plans.push({ name, directory, own, version: await plan(directory, own, read) });
  }
  for (const { name, directory, own, version } of plans) {
    await layOut(directory, own, version).catch((error: unknown) => {
      throw new Error(`cannot write to ${directory}: ${fileCause(error)}; put that right, and publish again`);
    });
    yield { name, version, directory };
  }
}
