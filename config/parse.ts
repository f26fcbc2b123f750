import { adviceOn } from "./forms.ts";
import { FILE, type RawFile } from "./schema.ts";
import { ConfigError, type Path, type Source } from "./source.ts";

type Container = Record<PropertyKey, unknown>;

function isContainer(value: unknown): value is Container {
  return typeof value === "object" && value !== null;
}

/**
 * Finds the container and the key of the value at `path`. Where the file uses a short form, such as a single
 * item in place of a list, the steps that do not exist in the data are skipped.
 */
function follow(root: Container, path: Path): { parent: Container; step: PropertyKey } {
  let place: { parent: Container; step: PropertyKey } = { parent: root, step: "file" };
  for (const step of path) {
    const value = place.parent[place.step];
    if (isContainer(value) && Array.isArray(value) === (typeof step === "number"))
      place = { parent: value, step };
  }
  return place;
}

function reportUnknown(source: Source, path: Path, value: unknown, known: string): void {
  const key = String(path.at(-1));
  // The typos `{key: a,b}` and `{key:secret}` both turn part of a secret into a YAML key with no value. The
  // error must not repeat such a key.
  if (value && /^[\w-]+$/.test(key)) source.error(path, `unknown key; ${adviceOn(key, known)}`, "key");
  else {
    const advice = `write "key: value" with a space, quote a value that holds a comma, and use only: ${known}`;
    source.error(path, `unknown key; ${advice}`, "unnamed");
  }
}

/** Reports every value that has the wrong form, and returns the rest. */
export function parseFile(source: Source): RawFile {
  const root: Container = { file: source.data() };
  const first = FILE.safeParse(root.file);
  if (first.success) return first.data ?? {};
  for (const issue of first.error.issues) {
    if (issue.code === "unrecognized_keys") {
      for (const key of issue.keys) {
        const { parent, step } = follow(root, [...issue.path, key]);
        reportUnknown(source, [...issue.path, key], parent[step], issue.message);
        delete parent[step];
      }
    } else {
      source.error(issue.path, issue.message);
      const { parent, step } = follow(root, issue.path);
      parent[step] = issue.code === "custom" ? issue.params?.meant : undefined;
    }
  }
  const rest = FILE.safeParse(root.file);
  if (!rest.success) throw new ConfigError(source.problems);
  return rest.data ?? {};
}
