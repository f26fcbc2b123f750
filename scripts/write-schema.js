// Writes schema.json from the keys of config/schema.ts and their rows in docs/reference/configuration.md.
// A key with no row is an error. With --print it only prints.

import { readFileSync, writeFileSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { FORMS } from "../dist/config/forms.js";
import { FILE } from "../dist/config/schema.js";
import * as values from "../dist/config/values.js";

const SECRET = ["key", "key-file", "key-env", "key-id", "keys"];
/** Where the rows of a block's keys are, if not under its own heading alone. */
const HEADINGS = { layers: ["layers", "decent", ""], databases: ["nerd"] };

/** Descriptions by heading and key. The top level's heading is "". */
function readRows() {
  const rows = new Map();
  const plain = (cell) =>
    cell
      .replace(/\[([^\]]+)\]\([^)]+\)/g, "$1")
      .replaceAll("`", "")
      .trim();
  const text = readFileSync(new URL("../docs/reference/configuration.md", import.meta.url), "utf8");
  for (const part of text.split(/^## /m)) {
    const heading = /^`(.+)`/.exec(part)?.[1] ?? "";
    for (const [line] of part.matchAll(/^\| `.*/gm)) {
      const [keys, ...cells] = line.split("|").slice(1, -1).map(plain);
      const [meaning, fallback] = cells.reverse();
      const note =
        !fallback || fallback === "none"
          ? ""
          : `. ${/required/.test(fallback) ? "It is" : "Default:"} ${fallback}`;
      for (const key of keys.split(", ")) rows.set(`${heading} ${key}`, `${meaning}${note}.`);
    }
  }
  return rows;
}

const rows = readRows();

function describe(block, key) {
  const headings = SECRET.includes(key)
    ? ["sites"]
    : [...(HEADINGS[block] ?? [block]), ...(key === "algorithm" ? ["sites"] : [])];
  const description = headings.map((heading) => rows.get(`${heading} ${key}`)).find(Boolean);
  if (!description)
    throw new Error(`docs/reference/configuration.md has no row for ${key} in ${block || "the top level"}`);
  return description;
}

/** An editor takes 007 for a number and `on` perhaps for a boolean, where the node reads both as typed. */
function scalar(read) {
  const integer = ({ min, max }) => ({
    type: ["integer", "string"],
    minimum: min,
    maximum: max,
    pattern: "^\\+?\\d+([_,]\\d{3})*$",
  });
  if (read.choices) return { enum: read.choices };
  if (read.max !== undefined) return integer(read);
  if (read === values.keyId) return integer({ min: 0, max: 255 });
  if (read === values.countOrOff) return { anyOf: [integer(values.count), { enum: ["off", false] }] };
  if (read === values.boolean) return { enum: [true, false, "yes", "no", "on", "off"] };
  if (read === values.duration)
    return { type: ["number", "string"], pattern: "^\\d+(\\.\\d+)? ?(ms|s|m|h)?$" };
  return { type: ["string", "number", "boolean"] };
}

const definitions = {};

/** A reference to `schema`, which is written once however often it is used. */
function shared(name, schema) {
  let key = name;
  for (let n = 2; definitions[key] && !isDeepStrictEqual(definitions[key], schema); n++) key = `${name}-${n}`;
  definitions[key] = schema;
  return { $ref: `#/definitions/${key}` };
}

function convert(schema, name) {
  const form = FORMS.get(schema);
  if (form.read) return scalar(form.read);
  if (form.values) return { type: ["object", "null"], additionalProperties: convert(form.values, name) };
  if (form.item) {
    const item = shared(name, convert(form.item, name));
    return { anyOf: [{ type: ["array", "null"], items: item }, item] };
  }
  const entries = Object.entries(form.shape).map(([key, value]) => [
    key,
    { description: describe(name, key), ...convert(value, key) },
  ]);
  const block = {
    type: ["object", "null"],
    properties: Object.fromEntries(entries),
    additionalProperties: false,
  };
  return form.shorthand ? { anyOf: [block, convert(form.shape[form.shorthand], name)] } : block;
}

const head = { $schema: "http://json-schema.org/draft-07/schema#", title: "lisp-decent configuration" };
const text = `${JSON.stringify({ ...head, ...convert(FILE, ""), definitions }, undefined, 2)}\n`;
if (process.argv.includes("--print")) process.stdout.write(text);
else writeFileSync(new URL("../schema.json", import.meta.url), text);
