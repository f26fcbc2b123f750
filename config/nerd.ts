import { accessSync, constants } from "node:fs";
import { fileCause } from "../host/errors.ts";
import type { FollowerOptions } from "../nerd/client/follower.ts";
import type { Endpoint } from "../wire/ip.ts";
import { type Builder, itemsOf } from "./builder.ts";
import type { RawFile } from "./schema.ts";
import type { Path } from "./source.ts";

export interface NerdDatabaseConfig extends FollowerOptions {
  readonly instance: number;
  /** Paths. */
  readonly anchor: string;
  readonly crl: string | undefined;
  /** Milliseconds. */
  readonly poll: number;
}

export interface NerdConfig {
  /** In order of precedence. */
  readonly databases: readonly NerdDatabaseConfig[];
  readonly serve: Endpoint | undefined;
}

function readable(builder: Builder, text: string | undefined, at: Path): string | undefined {
  const path = text === undefined ? undefined : builder.path(text);
  try {
    if (path && builder.env) accessSync(path, constants.R_OK);
  } catch (error) {
    builder.source.error(at, `cannot read ${path}: ${fileCause(error)}; name a PEM or DER file`);
  }
  return path;
}

export function buildNerd(builder: Builder, raw: RawFile["nerd"]): NerdConfig | undefined {
  if (!raw) return undefined;
  const path = ["nerd", "databases"];
  builder.required(raw.databases?.length || undefined, path, "list each with its name, sources and anchor");
  const isNew = builder.unique();
  const databases = itemsOf(raw.databases, path).map(([item, at]) => {
    const name = builder.required(item.name, [...at, "name"], "give the database's DNS name");
    if (name) isNew(name, [...at, "name"], `the database ${name}`);
    builder.required(item.sources?.length || undefined, [...at, "sources"], "list the URLs that serve it");
    builder.required(item.anchor, [...at, "anchor"], "name the file with its authority's CA certificate");
    return {
      name: name ?? "",
      sources: itemsOf(item.sources, at).map(([source]) => source),
      anchor: readable(builder, item.anchor, [...at, "anchor"]) ?? "",
      crl: readable(builder, item.crl, [...at, "crl"]),
      instance: item.instance ?? 0,
      poll: item.poll ?? 300_000,
      maxChanges: item["max-changes"],
      maxSize: (item["max-megabytes"] ?? 1000) * 1e6,
    };
  });
  return { databases, serve: raw.serve };
}
