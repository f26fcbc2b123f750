import type { Finding } from "../../admin/doctor/finding.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { askNode } from "../client.ts";
import { type ConfigOption, type JsonOption, plural, print, printEither } from "../output.ts";

export async function doctor(eid: string | undefined, options: ConfigOption & JsonOption): Promise<void> {
  if (eid !== undefined) parseEid(eid);
  let problems = 0;
  for await (const finding of askNode<Finding>(options.config, { command: "doctor", eid })) {
    if (finding.level === "problem") problems++;
    await printEither(options, finding, () => [
      `${finding.level} (${finding.check}) ${finding.subject}: ${finding.message}`,
    ]);
  }
  if (!options.json)
    await print(problems > 0 ? `${plural(problems, "problem")} found.` : "No problem found.");
  if (problems > 0) process.exitCode = 1;
}
