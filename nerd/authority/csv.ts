/** The authority's input: `eid,rloc,priority,weight`, as a spreadsheet may have saved it. */
import { byteAt } from "../../wire/bytes.ts";
import { isIpEid } from "../../wire/eid.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { type Ip, isUnicast, parseIp, TextError } from "../../wire/ip.ts";
import { prefixMask } from "../format/record.ts";
import { CellSplitter } from "./csv-cells.ts";
import { quickIp } from "./quick-ip.ts";
import { Rows } from "./rows.ts";

export const COLUMNS = ["eid", "rloc", "priority", "weight"] as const;
const DELIMITERS = [",", ";", "\t", "|"];
const MAX_ROW = 0x10000;
const NO_HEADER = `put a row with ${COLUMNS.join(",")} above the mappings`;

function titleOf(cell: string): string {
  return cell.trim().toLowerCase();
}

function readPrefix(text: string): { readonly bytes: Ip; readonly length: number } {
  const slash = text.indexOf("/");
  const mask = text.slice(slash + 1);
  const bytes = slash > 0 && /^\d+$/.test(mask) ? quickIp(text.slice(0, slash)) : undefined;
  const length = Number(mask);
  let clean = bytes !== undefined && length <= bytes.length * 8;
  for (let i = length >> 3; bytes && clean && i < bytes.length; i++)
    clean = (byteAt(bytes, i) & ~prefixMask(length, i)) === 0;
  if (bytes && clean) return { bytes, length };
  if (!/^[[\da-f:]/i.test(text) || !/[.:]/.test(text))
    throw new TextError(`"${text}" is not an EID; write a prefix like 10.1.0.0/24 or 2001:db8::/48`);
  const eid = parseEid(text);
  if (!isIpEid(eid)) throw new TextError(`NERD cannot hold ${text}; write an IPv4 or IPv6 prefix`);
  if (eid.iid !== 0)
    throw new TextError(
      `NERD cannot hold the instance-ID of ${text}; remove it, and set instance on the routers`,
    );
  return eid;
}

function readRloc(text: string): Ip {
  const ip = quickIp(text) ?? parseIp(text);
  if (isUnicast(ip)) return ip;
  throw new TextError(`${text} does not name one router; write a unicast address as the RLOC`);
}

function readByte(text: string, column: string): number {
  // A spreadsheet may save 1 as 1.00, 1,00 or 1E+00. Three decimals are refused, because 1,000 or 1.000 could
  // mean a thousand.
  const value = /^\+?\d+([.,]\d\d?)?(e\+?\d+)?$/i.test(text) ? Number(text.replace(",", ".")) : Number.NaN;
  if (Number.isInteger(value) && value <= 255) return value;
  throw new TextError(`"${text}" is not a ${column}; write a whole number from 0 to 255`);
}

/** Errors are `TextError`s that start with the line's number. */
export class CsvReader {
  readonly rows = new Rows();
  private layout: { splitter: CellSplitter; places: number[]; width: number } | undefined;
  private rest = "";
  private lines = 0;
  /** The first line of the row being read. */
  private line = 1;

  /** Whether a quoted cell continues on the next line. */
  private get isOpen(): boolean {
    return Boolean(this.layout?.splitter.pending);
  }

  write(text: string): void {
    const all = this.rest + text;
    // Hold back any CRs at the end of this text. They may be the start of a CR LF, or of the CR CR LF that
    // results from converting line endings twice.
    const held = all.endsWith("\r\r") ? "\r\r" : all.endsWith("\r") ? "\r" : "";
    const lines = all.slice(0, all.length - held.length).split(all.includes("\r") ? /\r?\r?\n|\r/ : "\n");
    this.rest = (lines.pop() ?? "") + held;
    try {
      for (const line of lines) this.readLine(line);
      if (!this.isOpen) this.line = this.lines + 1;
      if (this.rest.length > MAX_ROW)
        throw new TextError("this line is too long for a row; save the file as CSV");
    } catch (error) {
      throw error instanceof TextError ? new TextError(`${this.line}: ${error.message}`) : error;
    }
  }

  finish(): Rows {
    this.write("\n");
    if (this.isOpen) throw new TextError(`${this.line}: a quote is never closed; close or remove it`);
    if (!this.layout) throw new TextError(`1: there is no header; ${NO_HEADER}`);
    if (this.rows.count === 0)
      throw new TextError(`${this.lines}: there is no mapping; add a row for each locator`);
    return this.rows;
  }

  private readLine(line: string): void {
    this.lines++;
    if (!this.isOpen) this.line = this.lines;
    if (line.includes("\0")) throw new TextError("this is not UTF-8 or UTF-16 text; save the file as CSV");
    // A comment needs the space after "#", so that a spreadsheet's #REF! is reported as an error.
    if (!this.isOpen && line.startsWith("# ")) return;
    if (!this.layout) {
      this.seekHeader(line);
      return;
    }
    const { splitter, places, width } = this.layout;
    if (splitter.pending + line.length > MAX_ROW)
      throw new TextError("this row is too long; close the quote that it opens");
    const cells = splitter.add(line);
    if (cells) this.readRow(cells, places, width);
  }

  private seekHeader(line: string): void {
    for (const delimiter of DELIMITERS) {
      const titles = new CellSplitter(delimiter).add(line)?.map(titleOf) ?? [];
      // Lines above the header, such as a title, are skipped. A line with two addresses is probably a
      // mapping, which must not be lost silently.
      if (titles.filter((cell) => quickIp(cell.replace(/\/\d+$/, ""))).length > 1)
        throw new TextError(`this mapping has no header above it; ${NO_HEADER}`);
      if (!titles.includes("eid") || !titles.includes("rloc")) continue;
      const wrong = COLUMNS.find((name) => titles.filter((title) => title === name).length !== 1);
      if (wrong)
        throw new TextError(`the header must have one column "${wrong}"; write ${COLUMNS.join(",")}`);
      const places = COLUMNS.map((name) => titles.indexOf(name));
      this.layout = { splitter: new CellSplitter(delimiter), places, width: titles.length };
      return;
    }
  }

  private readRow(cells: readonly string[], places: readonly number[], width: number): void {
    const values = places.map((place) => cells[place]?.trim() ?? "");
    const [eid = "", rloc = "", priority = "", weight = ""] = values;
    if (eid === "" && cells.every((cell) => cell.trim() === "")) return;
    if (eid.length === 3 && values.map(titleOf).join() === COLUMNS.join()) return;
    const empty = COLUMNS[values.indexOf("")];
    if (empty)
      throw new TextError(`this row has no ${empty}; fill in ${COLUMNS.join(",")}, or remove the row`);
    if (cells.length > width && cells.slice(width).some((cell) => cell.trim() !== ""))
      throw new TextError("this row has more cells than the header; give each locator a row of its own");
    const { bytes, length } = readPrefix(eid);
    this.rows.add({
      eid: bytes,
      length,
      rloc: readRloc(rloc),
      priority: readByte(priority, "priority"),
      weight: readByte(weight, "weight"),
      line: this.line,
    });
  }
}
