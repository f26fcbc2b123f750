import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { fileURLToPath } from "node:url";
import { onTestFinished } from "vitest";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));

/** A program's path. Without it the test is skipped, except in CI, where it fails. */
export function need({ skip }, program) {
  const directories = [...process.env.PATH.split(delimiter), "/usr/sbin", "/sbin"];
  const path = directories.map((directory) => join(directory, program)).find(existsSync);
  if (!path && process.env.CI) throw new Error(`${program} is not installed`);
  return path ?? skip(`${program} is not installed`);
}

/** Other makers' captures and vectors, which are kept outside the repository. */
export function reference({ skip }, ...path) {
  const full = join(process.env.LISP_REFERENCE_DATA ?? join(ROOT, "..", "shared"), ...path);
  return existsSync(full) ? full : skip(`${join(...path)} is not there; set LISP_REFERENCE_DATA`);
}

export function scratch() {
  const directory = mkdtempSync(join(tmpdir(), "lisp-test-"));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

export const hex = (text) => Uint8Array.from(Buffer.from(text.replace(/\s/g, ""), "hex"));
export const toHex = (bytes) => Buffer.from(bytes).toString("hex");
export const range = (count, first = 0) => Array.from({ length: count }, (_, index) => first + index);
