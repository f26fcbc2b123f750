/** The `nerd` commands and their flags. */

import type { Command, Option } from "commander";
import { listenAddress } from "../../../config/nerd-values.ts";
import * as values from "../../../config/values.ts";
import { JSON_FLAG, option } from "../../options.ts";

export function addNerdCommands(program: Command): void {
  const nerd = program.command("nerd").description("make, publish and check signed databases (RFC 6837)");
  const name = (): Option => option("--name <name>", "the database's DNS name", values.domain);
  const u32 = values.integer(0, 0xffffffff);
  nerd
    .command("authority")
    .description("make a CA and a signing certificate, for a lab")
    .addOption(name().makeOptionMandatory())
    .requiredOption("-o, --output <directory>", "where to write them")
    .action(async (options) => (await import("./authority.ts")).authority(options));
  nerd
    .command("build [csv]")
    .description("make a signed database from rows of eid,rloc,priority,weight")
    .option("-c, --config <file>", "in place of a CSV file: what is registered with this running node")
    .addOption(option("--instance <id>", "with -c: the instance-ID to take; default 0", u32))
    .addOption(name().makeOptionMandatory())
    .addOption(option("--db-version <n>", "its version", u32).makeOptionMandatory())
    .requiredOption("--cert <file>", "the signing certificate, and any intermediate ones")
    .requiredOption("--key <file>", "its private key")
    .addOption(
      option("--digest <name>", "sha256 or sha1", values.choice(["sha256", "sha1"])).default("sha256"),
    )
    .option("--changes-from <file>", "write only what has changed since this entire database")
    .requiredOption("-o, --output <file>", "the file to write")
    .option(...JSON_FLAG)
    .action(async (csv, options) => (await import("./build.ts")).build(csv, options));
  nerd
    .command("verify <file>")
    .description("check a file's format, signature and certificate, as a router would")
    .requiredOption("--anchor <file>", "the certificates to trust")
    .option("--crl <file>", "certificate revocation lists")
    .option(...JSON_FLAG)
    .action(async (file, options) => (await import("./inspect.ts")).verify(file, options));
  nerd
    .command("dump <file>")
    .description("print a file's records as CSV, without checking its signature")
    .option(...JSON_FLAG)
    .action(async (file, options) => (await import("./inspect.ts")).dump(file, options));
  nerd
    .command("publish <file...>")
    .description("add databases and change files to a directory that any web server can serve")
    .requiredOption("-o, --output <directory>", "the directory of the base distribution URI")
    .option(...JSON_FLAG)
    .action(async (files, options) => (await import("./publish.ts")).publish(files, options));
  nerd
    .command("serve <directory>")
    .description("serve a published directory over HTTP until interrupted")
    .addOption(option("--listen <address>", "an address and port; default 127.0.0.1:8343", listenAddress))
    .action(async (directory, options) => (await import("./serve.ts")).serve(directory, options));
}
