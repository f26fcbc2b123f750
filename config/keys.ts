import { errorMessage } from "../host/errors.ts";
import { Algorithm, Key, type Signing, signingWith } from "../wire/auth.ts";
import { type Builder, itemsOf } from "./builder.ts";
import { ALGORITHM_NAMES, type RawKeyed, type RawSecret } from "./schema.ts";
import type { Path } from "./source.ts";
import { MAX_KEY_FILE, readTextFile } from "./text-file.ts";

const SOURCES = ["key", "key-file", "key-env"] as const;

/**
 * The errors do not name the file or the variable. If the user has put the secret itself under `key-file` or
 * `key-env` by mistake, they would reveal it.
 */
function readSecret(builder: Builder, kind: (typeof SOURCES)[number], value: string, path: Path): string {
  if (kind === "key") return value;
  if (!builder.env) return "";
  const fail = (message: string): string => {
    builder.source.error(path, message);
    return "";
  };
  if (kind === "key-env")
    return builder.env[value] || fail("this environment variable is empty or not set; set it");
  try {
    const text = readTextFile(builder.path(value), MAX_KEY_FILE);
    if (text.includes("\ufffd")) return fail("this file is not text; write the key in it as UTF-8");
    return text.trim() || fail("this file is empty; write the key in it");
  } catch (error) {
    return fail(
      `cannot read this file: ${errorMessage(error)}; a relative path starts at the configuration file`,
    );
  }
}

function buildKey(builder: Builder, raw: RawSecret, path: Path): Key {
  const [kind, ...others] = SOURCES.filter((source) => raw[source] !== undefined);
  builder.forbid(raw, others, path, `${kind} is given too; keep one of key, key-file and key-env`);
  if (!SOURCES.some((source) => builder.source.hasErrorAt([...path, source]))) {
    builder.required(kind, [...path, "key"], "give key, key-file or key-env");
  }
  const secret = kind ? readSecret(builder, kind, raw[kind] ?? "", [...path, kind]) : "";
  // A YAML block scalar ends in a newline that its author did not mean.
  return new Key(raw["key-id"] ?? 0, secret.replace(/\n+$/, ""));
}

/** Returns the keys that are accepted, and the signing settings. This node signs with the first key. */
export function buildKeys(
  builder: Builder,
  raw: RawKeyed,
  path: Path,
  policy: { readonly legacy: boolean; readonly defaultAlgorithm: number },
): { keys: Key[]; signing: Signing } {
  const listed = itemsOf(raw.keys, [...path, "keys"]);
  if (listed.length > 0) {
    builder.forbid(raw, [...SOURCES, "key-id"], path, "keys is given too; move this into that list");
  }
  const isNew = builder.unique();
  const keys = listed.map(([secret, at]) => {
    isNew(String(secret["key-id"] ?? 0), [...at, "key-id"], `key-id ${secret["key-id"] ?? 0}`);
    return buildKey(builder, secret, at);
  });
  const first = keys[0] ?? (raw.keys?.length ? new Key(0, "") : buildKey(builder, raw, path));
  const algorithm = raw.algorithm ? ALGORITHM_NAMES.indexOf(raw.algorithm) + 1 : policy.defaultAlgorithm;
  if (algorithm === Algorithm.sha1 && !policy.legacy) {
    builder.source.error(
      [...path, "algorithm"],
      "SHA-1 is only for sites with legacy: true; use hmac-sha-256",
    );
  }
  return { keys: keys.length > 0 ? keys : [first], signing: signingWith(first, algorithm) };
}
