import { Argument, type Command, Option } from "commander";
import * as values from "../../config/values.ts";
import { configured, JSON_FLAG, option } from "../options.ts";

export function addDncpCommands(program: Command): void {
  configured(
    program,
    "doctor [eid]",
    "ask the running node what is wrong, or follow the way to one EID; exits 1 on a problem",
  )
    .option(...JSON_FLAG)
    .action(async (eid, options) => (await import("./doctor.ts")).doctor(eid, options));
  configured(program, "reshard", "change the modulus at every member, or show how far a change is")
    .addOption(option("--modulus <n>", "the new number of sets", values.integer(1, values.MAX_MODULUS)))
    .addOption(new Option("--abort", "go back to the former modulus").conflicts("modulus"))
    .option("--no-wait", "return at once; the members carry on")
    .option(...JSON_FLAG)
    .action(async (options) => (await import("./reshard.ts")).reshard(options));
  const trust = program.command("trust").description("decide which certificates the members trust");
  const verb = (name: string, description: string): Command =>
    configured(trust, name, description).option(...JSON_FLAG);
  verb("list", "list this node's certificate, and the verdict on each that it knows").action(
    async (options) => (await import("./trust.ts")).list(options),
  );
  verb("allow <fingerprint>", "let a node in").action(async (who, options) =>
    (await import("./trust.ts")).decide("allow", who, options),
  );
  verb("deny <fingerprint-or-address>", "put a node out").action(async (who, options) =>
    (await import("./trust.ts")).decide("deny", who, options),
  );
  verb("window", "trust the first unknown node that connects here within a time")
    .addArgument(new Argument("[time]", "how long").default("2m"))
    .action(async (time, options) => (await import("./trust.ts")).window(values.duration(time), options));
}
