/** A YAML file, and the problems found in it, each with its place. */
import {
  type Document,
  isAlias,
  isMap,
  isNode,
  isScalar,
  isSeq,
  LineCounter,
  parseDocument,
  visit,
} from "yaml";
import { errorMessage } from "../host/errors.ts";
import { printable } from "../wire/ip.ts";
import { readTextFile } from "./text-file.ts";

export type Path = readonly PropertyKey[];

const MAX_FILE_SIZE = 16 << 20;
const QUOTE = 'put a value in double quotes if it starts with [ ] { } * & ! % @ ` | > or holds ": " or " #"';

// Our own messages for YAML's syntax errors. The parser's messages quote the text, which may be a secret.
const SYNTAX: Readonly<Record<string, string>> = {
  DUPLICATE_KEY: "this key is given twice; remove one",

  BAD_INDENT: "the indentation is wrong, or a bracket is not closed; line it up with its neighbours",
  MULTIPLE_DOCS: "a second YAML document starts here; remove the ---",
  MISSING_CHAR: `a quote, bracket, comma or colon is missing; ${QUOTE}`,
  BLOCK_AS_IMPLICIT_KEY: `this line runs into the next; check their indentation, and ${QUOTE}`,
  MULTILINE_IMPLICIT_KEY: 'this is not "key: value"; check for a space after the colon',
  BAD_DQ_ESCAPE: "a backslash starts an escape in double quotes; use single quotes",
};

/**
 * Characters that break the YAML but are invisible in an editor. The parser reports them on the wrong line.
 */
const INVISIBLE: readonly [RegExp, string][] = [
  [/^ *\t(?=.*\S)/gm, "a tab is used for indentation; use spaces"],
  [/[\u00a0\u3000]/g, "this is a no-break or wide space; use a plain one"],
];

export interface Problem {
  readonly severity: "error" | "warning";
  readonly file: string;
  readonly line: number;
  readonly column: number;
  readonly path: string;
  readonly message: string;
}

export function formatProblem({ severity, file, line, column, path, message }: Problem): string {
  const place = line > 0 ? `${file}:${line}:${column}` : file;
  return printable(`${place}${path && ` ${path}`}: ${severity === "warning" ? "warning: " : ""}${message}`);
}

export class ConfigError extends Error {
  override readonly name = "ConfigError";

  constructor(readonly problems: readonly Problem[]) {
    super(problems.map(formatProblem).join("\n"));
  }
}

function formatPath(path: Path): string {
  return path
    .map((step, i) => (typeof step === "number" ? `[${step}]` : `${i ? "." : ""}${String(step)}`))
    .join("");
}

export class Source {
  private readonly found: Problem[] = [];
  private readonly failed: Path[] = [];
  private readonly lines = new LineCounter();
  private readonly document: Document;

  /** Throws a `ConfigError` where the text is not YAML. */
  constructor(
    readonly file: string,
    text: string,
  ) {
    // The failsafe schema leaves every scalar as text, so that a secret such as 007 or 1e5 is not read as a
    // number.
    const options = {
      schema: "failsafe",
      merge: true,
      lineCounter: this.lines,
      prettyErrors: false,
    } as const;
    this.document = parseDocument(text, { ...options, logLevel: "error", stringKeys: true });
    const faults = [...this.document.errors, ...this.document.warnings];
    if (faults.length > 0) {
      for (const [pattern, message] of INVISIBLE) {
        for (const { index } of text.matchAll(pattern)) this.addOncePerLine(index, message);
      }
      this.throwIfFailed();
    }
    for (const { code, pos } of faults)
      this.addOncePerLine(pos[0], SYNTAX[code] ?? `this is not valid YAML; ${QUOTE}`);
    visit(this.document, {
      Alias: (_, alias) => {
        if (!alias.resolve(this.document))
          this.addOncePerLine(alias.range?.[0], `* starts a YAML alias; ${QUOTE}`);
      },
      Scalar: (_, { value, range }) => {
        if (String(value).includes("\ufffd"))
          this.addOncePerLine(range?.[0], "this is not UTF-8; save it as UTF-8");
      },
    });
    this.throwIfFailed();
  }

  static open(file: string): Source {
    let text: string;
    try {
      text = readTextFile(file, MAX_FILE_SIZE);
    } catch (error) {
      const message = `cannot read it: ${errorMessage(error)}; name another file, or make one with "lisp-decent init"`;
      throw new ConfigError([{ severity: "error", file, line: 0, column: 0, path: "", message }]);
    }
    return new Source(file, text);
  }

  /** The file's content as plain arrays, objects and strings. */
  data(): unknown {
    try {
      return this.document.toJS({ maxAliasCount: 10_000 });
    } catch {
      this.error([], "its aliases expand too far, or merge what is not a map; write the values out");
      throw new ConfigError(this.problems);
    }
  }

  get problems(): Problem[] {
    return this.found.toSorted((a, b) => a.line - b.line || a.column - b.column);
  }

  /**
   * Records an error. `at` says whether it points at the value or at its key. "unnamed" points at the key but
   * leaves its name out of the message, for a key that may be part of a secret.
   */
  error(path: Path, message: string, at: "value" | "key" | "unnamed" = "value"): void {
    this.failed.push(path);
    const { offset, shown } = this.locate(path, at !== "value");
    this.add("error", offset, formatPath(at === "unnamed" ? shown.slice(0, -1) : shown), message);
  }

  warn(path: Path, message: string): void {
    const { offset, shown } = this.locate(path, false);
    this.add("warning", offset, formatPath(shown), message);
  }

  /**
   * Whether there is an error at `path`, below it or at one of its ancestors. Callers use this to avoid
   * reporting errors that only follow from an earlier one.
   */
  hasErrorAt(path: Path): boolean {
    return this.failed.some((other) => other.every((step, i) => i >= path.length || step === path[i]));
  }

  throwIfFailed(): void {
    if (this.found.some(({ severity }) => severity === "error")) throw new ConfigError(this.problems);
  }

  private addOncePerLine(offset: number | undefined, message: string): void {
    const { line } = this.lines.linePos(offset ?? 0);
    if (!this.found.some((problem) => problem.line === line)) this.add("error", offset ?? 0, "", message);
  }

  private add(severity: Problem["severity"], offset: number, path: string, message: string): void {
    const { line, col } = this.lines.linePos(offset);
    this.found.push({ severity, file: this.file, line: Math.max(line, 1), column: col, path, message });
  }

  /** Follows `path` as far as the file goes. The short forms of lists and maps have fewer steps. */
  private locate(path: Path, atKey: boolean): { offset: number; shown: Path } {
    let node: unknown = this.document.contents;
    let offset = isNode(node) ? (node.range?.[0] ?? 0) : 0;
    const shown: PropertyKey[] = [];
    for (const [index, step] of path.entries()) {
      if (isAlias(node)) node = node.resolve(this.document);
      if (typeof step === "number" ? !isSeq(node) : isScalar(node) && node.value) continue;
      const pair = isMap(node)
        ? node.items.find(({ key }) => isScalar(key) && key.value === step)
        : undefined;
      node = isSeq(node) ? node.items[Number(step)] : pair?.value;
      const useKey = (atKey && index === path.length - 1) || !isNode(node) || (pair && !isScalar(node));
      const anchor = useKey ? pair?.key : node;
      if (isNode(anchor)) offset = anchor.range?.[0] ?? offset;
      shown.push(step);
    }
    return { offset, shown };
  }
}
