// A wall clock that the test sets, for real processes. It needs libfaketime, since OpenSSL reads the clock too.
import { execFileSync } from "node:child_process";
import { renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { need, scratch } from "./tools.ts";

export class FakeClock {
  #file = join(scratch(), "offset");

  constructor(context, date) {
    const arguments_ = ["-m", "-f", "+0", "printenv", "LD_PRELOAD"];
    const library = execFileSync(need(context, "faketime"), arguments_, { encoding: "utf8" }).trim();
    /** A command to run a process under. Its monotonic clock is left alone, as a real step leaves it. */
    this.prefix = [
      "env",
      `LD_PRELOAD=${library}`,
      `FAKETIME_TIMESTAMP_FILE=${this.#file}`,
      "FAKETIME_NO_CACHE=1",
      "FAKETIME_DONT_FAKE_MONOTONIC=1",
    ];
    this.set(date);
  }

  /** Steps the clock, which runs on from there. With no date it takes the real time. */
  set(date) {
    const offset = date ? Math.round((new Date(date).getTime() - Date.now()) / 1000) : 0;
    writeFileSync(`${this.#file}.new`, `${offset < 0 ? "" : "+"}${offset}\n`);
    renameSync(`${this.#file}.new`, this.#file);
  }
}

export const BOOT = "1970-01-01T00:01:00Z";
