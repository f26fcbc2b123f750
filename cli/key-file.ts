import { MAX_KEY_FILE, readTextFile } from "../config/text-file.ts";
import { errorMessage } from "../host/errors.ts";
import { TextError } from "../wire/ip.ts";

/** The secret in the file that `--key-file` names. */
export function readKeyFile(file: string): string {
  try {
    return readTextFile(file, MAX_KEY_FILE).trim();
  } catch (error) {
    throw new TextError(`--key-file: cannot read it: ${errorMessage(error)}`);
  }
}
