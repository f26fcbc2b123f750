import { shareKey } from "../mapserver/sites.ts";
import { Algorithm } from "../wire/auth.ts";
import type { SecPolicy } from "../wire/otk.ts";
import type { Builder } from "./builder.ts";
import type { SystemConfig } from "./config.ts";
import { buildKeys } from "./keys.ts";
import type { RawFile } from "./schema.ts";

export function buildLispSec(
  builder: Builder,
  raw: RawFile["lisp-sec"],
  systems: readonly SystemConfig[],
): SecPolicy | undefined {
  if (!raw) return undefined;
  const path = ["lisp-sec"];
  const { keys, signing } = buildKeys(builder, raw, path, {
    legacy: false,
    defaultAlgorithm: Algorithm.sha256,
  });
  const siteWithSameKey = systems.flatMap(({ sites }) => sites).find((site) => shareKey(site, { keys }));
  // RFC 9303 §6.5.
  if (siteWithSameKey && builder.env && !builder.source.hasErrorAt(path))
    builder.source.error(
      path,
      `"${siteWithSameKey.name}" has this key too, which would let its routers forge answers; choose another`,
    );
  const clearFrom = (raw["clear-otk-from"] ?? []).filter((ip) => ip !== undefined);
  return { mode: raw.mode ?? "protect", keys, key: signing.key, clearFrom };
}
