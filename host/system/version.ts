import { existsSync, readFileSync } from "node:fs";

/** The compiled files lie one folder deeper than their sources. */
const manifest = ["../../package.json", "../../package.json"]
  .map((path) => new URL(path, import.meta.url))
  .find(existsSync);

export const VERSION: string = JSON.parse(readFileSync(manifest ?? "", "utf8")).version;

/** The JSON Schema of the configuration, in this installation. */
export const SCHEMA_URL: string = new URL("schema.json", manifest).href;
