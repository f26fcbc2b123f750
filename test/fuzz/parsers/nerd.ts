/** NERD's files but for their signatures, and the authority's CSV. */
import { equal, ok } from "node:assert";
import { CsvReader } from "../../../nerd/authority/csv.ts";
import { applyChanges, changesBetween } from "../../../nerd/format/changes.ts";
import { FormatError } from "../../../nerd/format/error.ts";
import { readHeader, writeHeader } from "../../../nerd/format/header.ts";
import type { Table } from "../../../nerd/format/table.ts";
import { TableWriter } from "../../../nerd/format/table-writer.ts";
import { sameBytes } from "../../../wire/bytes.ts";
import { describeRecord } from "../../../wire/describe.ts";
import { sameEid } from "../../../wire/eid.ts";
import { TextError } from "../../../wire/ip.ts";
import { csvOf, nerdHeader, nerdRows } from "../../support/arbitraries.ts";
import { attempt, bytesOf, checker, type Parser, textIn } from "../parser.ts";
import { assertSame } from "../same.ts";

const noPause = async (): Promise<void> => undefined;
const recordBytes = ({ pages }: Table): Uint8Array => Buffer.concat(pages.map(({ bytes }) => bytes));

/** In two pieces, as a file comes. */
function tableOfCsv(text: string, cut = text.length >> 1): Table {
  const reader = new CsvReader();
  reader.write(text.slice(0, cut));
  reader.write(text.slice(cut));
  return reader.finish().toTable();
}

function tableIn(input: Uint8Array, removals: boolean): Table {
  const writer = new TableWriter(removals);
  writer.write(input, 0, input.length >> 1);
  writer.write(input, input.length >> 1);
  return writer.finish();
}

function assertSearchable(table: Table): void {
  for (const record of table.records()) {
    ok(describeRecord(record).locators.length > 0, "a record has no locator");
    ok(sameEid(table.recordAt(table.longest(record.eid), 0).eid, record.eid), "a prefix is not found");
  }
}

const header: Parser = {
  name: "nerd-header",
  share: 300,
  samples: (dice) => dice.sample(nerdHeader, 100).map((each, n) => writeHeader(each, new Uint8Array(n % 9))),
  check: checker(FormatError, readHeader, ({ header, block }) => {
    const again = readHeader(writeHeader(header, block));
    assertSame([again.header, again.block], [header, block]);
  }),
};

const records: Parser = {
  name: "nerd-table",
  share: 80,
  samples: (dice) => dice.sample(nerdRows, 50).map((rows) => recordBytes(tableOfCsv(csvOf(rows)))),
  check: checker(
    FormatError,
    (input) => tableIn(input, false),
    (table, input) => {
      ok(sameBytes(recordBytes(table), input), "the table is not the file's bytes");
      assertSearchable(table);
    },
  ),
};

const BASE = tableOfCsv(
  "eid,rloc,priority,weight\n10.0.0.0/8,192.0.2.1,1,1\n10.1.0.0/24,192.0.2.2,1,1\n2001:db8::/32,::2,1,1",
);

const changes: Parser = {
  name: "nerd-changes",
  share: 25,
  samples: (dice) =>
    Promise.all(
      dice
        .sample(nerdRows, 50)
        .map(async (rows) => recordBytes(await changesBetween(BASE, tableOfCsv(csvOf(rows)), noPause))),
    ),
  async check(input) {
    const file = attempt(FormatError, () => tableIn(input, true));
    if (!file) return false;
    const table = await applyChanges(BASE, file, noPause);
    assertSearchable(table);
    equal((await changesBetween(table, await applyChanges(table, file, noPause), noPause)).entries, 0);
    return true;
  },
};

const csv: Parser = {
  name: "nerd-csv",
  share: 25,
  words: [
    '"',
    '""',
    ",",
    ";",
    "\t",
    "\r",
    "\n",
    '\n"',
    ",\n",
    "# ",
    " ",
    "/",
    "::",
    "1E+00",
    "[7]",
    "eid,rloc",
  ],
  samples: (dice) =>
    dice
      .sample(nerdRows, 50)
      .map((rows, n) =>
        n % 2
          ? csvOf(rows)
          : csvOf(rows)
              .replace(/[^,\n]+/g, '"$&"')
              .replaceAll("\n", ",\r\n"),
      )
      .map(bytesOf),
  check: checker(
    TextError,
    (input) => tableOfCsv(textIn(input)),
    (table, input) => {
      assertSearchable(table);
      const atOnce = tableOfCsv(textIn(input), 0);
      ok(sameBytes(recordBytes(atOnce), recordBytes(table)), "it matters where the text is cut");
    },
  ),
};

export const NERD_PARSERS = [header, records, changes, csv];
