import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Ajv } from "ajv";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { cli } from "../support/processes.ts";
import { ROOT, scratch } from "../support/tools.ts";

const read = (...path) => readFileSync(join(ROOT, ...path), "utf8");
const validate = new Ajv({ allowUnionTypes: true }).compile(JSON.parse(read("schema.json")));
const errorsIn = (text) => (validate(parse(text)) ? [] : validate.errors);
const filesIn = (folder, end) =>
  readdirSync(join(ROOT, folder), { recursive: true }).filter((name) => name.endsWith(end));

test('schema.json is what "npm run schema" writes, so every key has its row in the manual', () => {
  const written = execFileSync(process.execPath, [join(ROOT, "scripts/write-schema.js"), "--print"], {
    encoding: "utf8",
  });
  expect(read("schema.json")).toBe(written);
});

test("every example, and every configuration in the manual, is valid", () => {
  const examples = filesIn("examples", ".yaml").map((name) => read("examples", name));
  const manual = filesIn("docs", ".md").flatMap((name) =>
    [...read("docs", name).matchAll(/```yaml\n(.*?)```/gs)].map(([, text]) => text),
  );
  expect(Math.min(examples.length, manual.length)).toBeGreaterThan(10);
  for (const text of [...examples, ...manual]) expect(errorsIn(text), text).toEqual([]);
});

test.each(["push", "pull"])("init --mode %s names the schema, and keeps to it", async (mode) => {
  const file = join(scratch(), "node.yaml");
  await cli("init", "--mode", mode, "-c", file);
  const text = readFileSync(file, "utf8");
  expect(readFileSync(new URL(/\$schema=(\S+)/.exec(text)[1]), "utf8")).toBe(read("schema.json"));
  expect(errorsIn(text)).toEqual([]);
});

test.each([
  "rloc: {address: 192.0.2.1, weight: 5}",
  "sites: {name: 7, key: 007, prefixes: 10.0.0.0/8, legacy: yes}",
  "eids: [10.1.0.0/24, {prefix: 10.2.0.0/24, ttl: '5'}]",
  "rloc-probe: off\ntunnel:\nregister-interval: 1.5s",
  "limits: {per-source-rate: off, registrations: 2_000_000}",
])("the short and loose forms are valid: %s", (text) => {
  expect(errorsIn(text)).toEqual([]);
});

test.each([
  "rlocs: 192.0.2.1",
  "sites: [{nmae: campus}]",
  "decent: {mode: shove}",
  "decent: {modulus: 0}",
  "lisp-sec: {mode: required}",
  "rloc: {address: 192.0.2.1, priority: 256}",
  "register-interval: soon",
  "layers: [{member: false}]",
  "state-dir: [a, b]",
])("a mistake is marked: %s", (text) => {
  expect(errorsIn(text)).not.toEqual([]);
});
