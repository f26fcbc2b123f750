/** Zod schemas for the forms that a value in the file can take: a scalar, a list, a section or a map. */
import { z } from "zod";
import { TextError } from "../wire/ip.ts";

type Form =
  | { readonly read: (text: string) => unknown }
  | { readonly item: z.ZodType }
  | { readonly values: z.ZodType }
  | { readonly shape: z.core.$ZodShape; readonly shorthand: PropertyKey | undefined };

/** What each schema was made from. scripts/write-schema.js turns it into a JSON Schema. */
export const FORMS = new WeakMap<z.ZodType, Form>();

function withForm<T extends z.ZodType>(form: Form, schema: T): T {
  FORMS.set(schema, form);
  return schema;
}

function isBlank(value: unknown): boolean {
  return value === null || value === "" || value === "~" || value === "null";
}

export function asText(value: string): string {
  return value;
}

export function scalar<T>(read: (text: string) => T) {
  const text = z.string({
    error: "this takes a single value; put it in double quotes if it starts with [ or {",
  });
  const transformed = text.transform((input, context) => {
    try {
      if (input.trim() === "")
        throw new TextError("this has no value; give one, in quotes if it starts with #");
      // YAML joins an over-indented line to the value above it. If that line holds a key, the usual error
      // would quote the value and so reveal the secret.
      if (read !== asText && /\bkey:/.test(input))
        throw new TextError("this runs on into a key; check the next line's indentation");
      return read(input);
    } catch (error) {
      if (!(error instanceof TextError)) throw error;
      context.addIssue({ code: "custom", message: error.message, params: { meant: error.meant } });
      return z.NEVER;
    }
  });
  return withForm(
    { read },
    z.preprocess((value) => (value === null ? "" : value), transformed.optional()).optional(),
  );
}

/** A list with one item may be written as just that item. */
export function list<T extends z.ZodType>(item: T) {
  const wrap = (value: unknown): unknown => (isBlank(value) ? [] : Array.isArray(value) ? value : [value]);
  return withForm({ item }, z.preprocess(wrap, z.array(item)).optional());
}

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, i) => i);
  for (const [i, letter] of [...a].entries()) {
    const next = [i + 1];
    for (const [j, other] of [...b].entries()) {
      next.push(
        Math.min((row[j] ?? 0) + Number(letter !== other), (row[j + 1] ?? 0) + 1, (next[j] ?? 0) + 1),
      );
    }
    row = next;
  }
  return row.at(-1) ?? 0;
}

/** The advice for an unknown key. `known` is the valid keys joined by commas, as `section` gives them. */
export function adviceOn(key: string, known: string): string {
  const typed = key.toLowerCase().replaceAll("_", "-").slice(0, 40);
  const [closest] = known.split(", ").sort((a, b) => editDistance(typed, a) - editDistance(typed, b));
  return closest && editDistance(typed, closest) <= 2
    ? `did you mean ${closest}?`
    : `remove it, or use one of: ${known}`;
}

/** With `shorthand`, a single value stands for a map with that one key. */
export function section<Shape extends z.core.$ZodShape>(shape: Shape, shorthand?: keyof Shape) {
  const known = Object.keys(shape).join(", ");
  const error = (issue: { code?: string }): string =>
    issue.code === "unrecognized_keys" ? known : `this takes "key: value" pairs; use: ${known}`;
  const expand = (value: unknown): unknown => {
    if (shorthand && (typeof value === "string" || value === null)) return { [shorthand]: value };
    return isBlank(value) ? {} : value;
  };
  return withForm(
    { shape, shorthand },
    z.preprocess(expand, z.strictObject(shape, { error }).optional()).optional(),
  );
}

/** A map whose keys the user chooses. `error` is the message for a value that is not a map. */
export function map<T extends z.ZodType>(values: T, error: string) {
  const expand = (value: unknown): unknown => (isBlank(value) ? {} : value);
  return withForm({ values }, z.preprocess(expand, z.record(z.string(), values, { error })).optional());
}
