import { existsSync, readFileSync } from "node:fs";

/** The compiled files lie one or two folders deeper than their sources. */
const manifest = [2, 3, 4]
  .map((depth) => new URL(`${"../".repeat(depth)}package.json`, import.meta.url))
  .find(existsSync);

export const VERSION: string = JSON.parse(readFileSync(manifest ?? "", "utf8")).version;

/** The JSON Schema of the configuration, in this installation. */
export const SCHEMA_URL: string = new URL("schema.json", manifest).href;
