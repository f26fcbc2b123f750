#!/usr/bin/env node
import { CommanderError } from "commander";
import { errorCode, errorMessage } from "../host/errors.ts";
import { printable, TextError } from "../wire/ip.ts";
import { createProgram } from "./program.ts";

/** Prints an error and returns the exit code: 1 for a failure, 2 for bad usage or configuration. */
function report(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
  if (error instanceof Error && error.name === "ConfigError") {
    process.stderr.write(`${error.message}\n`);
    return 2;
  }
  process.stderr.write(`lisp-decent: ${printable(errorMessage(error))}\n`);
  return error instanceof TextError ? 2 : 1;
}

process.stdout.on("error", (error) => {
  // EPIPE means that the reader has closed the pipe, as `head` does. That is not a failure.
  process.exit(errorCode(error) === "EPIPE" ? 0 : report(error));
});

try {
  await createProgram().parseAsync();
} catch (error) {
  process.exitCode = report(error);
}
