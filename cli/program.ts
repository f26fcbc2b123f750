/**
 * The command line: its commands and their flags. A command passes through these steps:
 *
 * 1. main.ts parses the arguments with the program that `createProgram` builds. The DNCP and NERD commands
 *    are declared in commands/dncp.ts and commands/nerd/commands.ts, and the others here.
 * 2. Flags' values are read by `option` (options.ts), mostly with the readers that the configuration file
 *    also uses (config/values.ts).
 * 3. The command's action imports its file from commands/ and runs it. Loading only that file keeps short
 *    commands such as `lig` quick to start.
 * 4. A command that needs the running node sends it a request through client.ts, which admin/requests.ts
 *    handles. `run` starts the node itself (daemon/daemon.ts).
 * 5. The command prints text or JSON through output.ts. If it throws, main.ts prints the error and sets the
 *    exit code.
 */

import { Argument, Command, Option } from "commander";
import { TOPICS } from "../admin/topics.ts";
import * as values from "../config/values.ts";
import { HASH_NAMES } from "../decent/pull/hash.ts";
import { VERSION } from "../host/system/version.ts";
import { parseEid } from "../wire/eid-text.ts";
import { CONTROL_PORT, TextError } from "../wire/ip.ts";
import { DEFAULT_TTL } from "../xtr/etr/local-eid.ts";
import { addDncpCommands } from "./commands/dncp.ts";
import { addNerdCommands } from "./commands/nerd/commands.ts";
import { configOption, configured, JSON_FLAG, option } from "./options.ts";

const DEFAULT_LAB = "lisp-lab";
const LAYER_FLAG = ["--layer <name>", "only this layer, or core"] as const;

function rangeAndLength(text: string): ReturnType<typeof values.lookupLength> {
  const [, range, length] = /^(.+?)=(.+)$/.exec(text) ?? [];
  if (range && length) return values.lookupLength(range, length);
  throw new TextError(`"${text}" is not RANGE=N; write one like 10.0.0.0/8=24`);
}

function addSetupCommands(program: Command): void {
  program
    .command("demo")
    .description("run a push group and a pull system on loopback, and show them working")
    .option("--keep", "leave them running until interrupted")
    .action(async (options) => (await import("./commands/demo.ts")).demo(options));
  configured(program, "init", "write a configuration with fresh keys")
    .addOption(option("--mode <mode>", "push or pull", values.choice(["push", "pull"])).default("push"))
    .addOption(
      option(
        "--rloc <address>",
        "this router's address, or its uplink's name; default 127.0.0.1",
        values.addressOrInterface,
        true,
      ),
    )
    .addOption(option("--eid <prefix>", "an EID to register; default 10.1.0.0/24", parseEid, true))
    .addOption(
      option(
        "--seed <address>",
        "push: a member to join through, by address or DNS name",
        values.peerName,
        true,
      ),
    )
    .addOption(option("--domain <name>", "pull: the DNS name that the sets are under", values.domain))
    .action(async (options) => (await import("./commands/init.ts")).init(options));
  configured(program, "check", "validate a configuration")
    .option(...JSON_FLAG)
    .action(async (options) => (await import("./commands/check.ts")).check(options));
  configured(program, "run", "run a node until it is sent SIGTERM or SIGINT; SIGHUP reloads it").action(
    async (options) => (await import("./commands/run.ts")).run(options),
  );
  configured(program, "reload", "make the running node take its file anew")
    .option(...JSON_FLAG)
    .action(async (options) => (await import("./commands/reload.ts")).reload(options));
}

function addNodeCommands(program: Command): void {
  const topics = Object.entries(TOPICS).map(([topic, meaning]) => `  ${topic.padEnd(15)}${meaning}`);
  configured(program, "show", "ask the running node")
    .addArgument(new Argument("[what]").choices(Object.keys(TOPICS)).default("status"))
    .addHelpText("after", `\nWhat:\n${topics.join("\n")}`)
    .option(...LAYER_FLAG)
    .option(...JSON_FLAG)
    .action(async (topic, options) => (await import("./commands/show.ts")).show(topic, options));
  configured(program, "explain <eid>", "say what the running node does with a request for an EID, and why")
    .option(...LAYER_FLAG)
    .option(...JSON_FLAG)
    .action(async (eid, options) => (await import("./commands/explain.ts")).explain(eid, options));
  const eid = program.command("eid").description("change what the running node registers");
  configured(eid, "add <eid...>", "register EIDs")
    .addOption(option("--ttl <minutes>", "how long ITRs may cache them", values.ttl).default(DEFAULT_TTL))
    .option("--persist", "keep them across a restart")
    .option("--merge", "merge their locators with those of other routers", false)
    .option("--no-proxy-reply", "answer Map-Requests here, not at the Map-Server")
    .option(...LAYER_FLAG)
    .option(...JSON_FLAG)
    .action(async (eids, options) => (await import("./commands/eid.ts")).add(eids, options));
  configured(eid, "remove <eid...>", "withdraw EIDs")
    .option(...LAYER_FLAG)
    .option(...JSON_FLAG)
    .action(async (eids, options) => (await import("./commands/eid.ts")).remove(eids, options));
}

function addToolCommands(program: Command): void {
  const direct = (made: Option): Option => made.conflicts("config");
  program
    .command("lig <eid>")
    .description('look an EID up (RFC 6835); with -c, "self" and "self6" are the node\'s own')
    .addOption(
      direct(
        option("--resolver <address>", "the Map-Resolver to ask, by address or DNS name", (text) =>
          values.namedEndpoint(text, CONTROL_PORT),
        ),
      ),
    )
    .addOption(direct(option("--source <eid>", "the source EID to put in the request", parseEid)))
    .addOption(direct(option("--bind <address>", "the address to send from", values.routerAddress)))
    .addOption(
      direct(option("--count <n>", "requests to send before giving up; default 3", values.integer(1, 5))),
    )
    .addOption(
      direct(new Option("--key <secret>", "protect the lookup with LISP-SEC, under the resolver's key")),
    )
    .addOption(direct(new Option("--key-file <file>", "likewise, with the key in a file").conflicts("key")))
    .addOption(direct(option("--key-id <n>", "which of the resolver's keys it is; default 0", values.keyId)))
    .addOption(configOption("ask through the running node's ITR and map-cache"))
    .addOption(new Option("--refresh", "with -c: pass over the map-cache").conflicts("resolver"))
    .addOption(new Option(...LAYER_FLAG).conflicts("resolver"))
    .option(...JSON_FLAG)
    .action(async (eid, options) => (await import("./commands/lig.ts")).lig(eid, options));
  program
    .command("hash <eid...>")
    .description("print the string that pull mode hashes for an EID, and its index")
    .addOption(configOption("take the settings from this file; flags override them"))
    .addOption(option("--modulus <n>", "the number of sets", values.integer(1, values.MAX_MODULUS)))
    .addOption(option("--hash-mask <bytes>", "hash only this much of the string", values.hashMask))
    .addOption(
      option("--lookup-length <range=n>", "hash EIDs in a range at this length", rangeAndLength, true),
    )
    .addOption(option("--hash <name>", HASH_NAMES.join(" or "), values.choice(HASH_NAMES)))
    .option(...JSON_FLAG)
    .action(async (eids, options) => (await import("./commands/hash.ts")).hash(eids, options));
  const addresses = (text: string): unknown => text.split(",").map(values.routerAddress);
  configured(program, "zone", "print the DNS zone that a pull system needs")
    .addOption(
      option(
        "--server <addresses>",
        "a Map-Server's addresses, with commas; default those in DNS, or else this node",
        addresses,
        true,
      ),
    )
    .addOption(
      option(
        "--modulus <n>",
        "the number of sets, in place of the file's",
        values.integer(1, values.MAX_MODULUS),
      ),
    )
    .addOption(
      option("--copies <n>", "Map-Servers in each set; default 2 in a new set", values.integer(1, 64)),
    )
    .option("--afresh", "deal every set anew, and do not keep those that exist")
    .addOption(option("--name-server <name>", "a server of the zone, for its NS record", values.domain, true))
    .addOption(option("--ttl <seconds>", "the records' TTL", values.integer(0, 604_800)).default(60))
    .option(...JSON_FLAG)
    .action(async (options) => (await import("./commands/zone.ts")).zone(options));
  program
    .command("decode <capture>")
    .description("print the LISP packets of a pcap or pcapng file")
    .addOption(option("--key <secret>", "check MACs with this key", String, true))
    .addOption(option("--key-file <file>", "check MACs with the key in this file", String, true))
    .addOption(option("--key-env <name>", "check MACs with the key in this variable", String, true))
    .option(...JSON_FLAG)
    .action(async (file, options) => (await import("./commands/decode.ts")).decode(file, options));
}

function labName(text: string): string {
  if (/^[a-z\d][\w-]{0,31}$/i.test(text)) return text;
  throw new TextError("use up to 32 letters, digits and hyphens");
}

function addLabCommands(program: Command): void {
  const lab = program
    .command("lab")
    .description("a lab in network namespaces, with real traffic; needs root");
  const verb = (name: string, description: string): Command =>
    lab
      .command(name)
      .description(description)
      .addOption(option("--name <name>", "its namespaces start with this", labName).default(DEFAULT_LAB));
  verb("up", "build two LISP sites, a PxTR and a non-LISP host")
    .addOption(option("--mode <mode>", "push or pull", values.choice(["push", "pull"])).default("push"))
    .option("--bgp", "the non-LISP host learns its routes from the PxTR by BGP; needs BIRD 2")
    .action(async (options) => (await import("./commands/lab.ts")).up(options, DEFAULT_LAB));
  verb("down", "remove the lab, and end whatever runs in it").action(async (options) =>
    (await import("./commands/lab.ts")).down(options),
  );
  verb("shell <machine> [command...]", "run a shell or a command on one of the lab's machines")
    .passThroughOptions()
    .action(async (machine, command, options) =>
      (await import("./commands/lab.ts")).shell(machine, command, options),
    );
  lab
    .command("serve-dns", { hidden: true })
    .action(async () => (await import("./commands/lab.ts")).serveDns());
}

export function createProgram(): Command {
  const program = new Command("lisp-decent")
    .description("A LISP-Decent node (RFC 9962): routers that are their own mapping system.")
    .version(VERSION)
    // A mistyped --key=secret must not be echoed.
    .configureOutput({
      outputError: (text, write) => write(text.replace(/(unknown option '(?:--[\w-]+|-\w))[^\n]*'/, "$1'")),
    })
    .showHelpAfterError("(add --help for usage)")
    .enablePositionalOptions()
    .exitOverride();
  addSetupCommands(program);
  addNodeCommands(program);
  addDncpCommands(program);
  addToolCommands(program);
  addNerdCommands(program);
  addLabCommands(program);
  return program;
}
