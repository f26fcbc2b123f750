import { type Command, Option } from "commander";
import { TextError } from "../wire/ip.ts";

const DEFAULT_FILE = "lisp-decent.yaml";
export const JSON_FLAG = ["--json", "print one JSON object a line"] as const;

/** An option whose value is read by `read`, with its name in any error. */
export function option<T>(
  flags: string,
  description: string,
  read: (text: string) => T,
  repeatable = false,
): Option {
  const made = new Option(flags, repeatable ? `${description} (repeatable)` : description);
  return made.argParser((text, previous: unknown) => {
    try {
      return repeatable ? [...(Array.isArray(previous) ? previous : []), read(text)] : read(text);
    } catch (error) {
      throw error instanceof TextError ? new TextError(`${made.long}: ${error.message}`) : error;
    }
  });
}

export function configOption(description = "the configuration file"): Option {
  return new Option("-c, --config <file>", description);
}

export function configured(parent: Command, name: string, description: string): Command {
  return parent.command(name).description(description).addOption(configOption().default(DEFAULT_FILE));
}
