import { publishFiles } from "../../../nerd/authority/publish.ts";
import { type JsonOption, printEither } from "../../output.ts";
import { readIntact } from "./inspect.ts";

export async function publish(
  paths: readonly string[],
  options: JsonOption & { output: string },
): Promise<void> {
  for await (const published of publishFiles(paths, options.output, readIntact))
    await printEither(options, published, () => [`${published.directory} has version ${published.version}`]);
}
