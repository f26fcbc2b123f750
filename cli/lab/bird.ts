/** BGP in the lab: BIRD on the PxTR announces the exported routes to BIRD on the non-LISP host. */
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { MAPPED_PROTOCOL } from "../../host/linux/routes.ts";
import { EXPORT_TABLE, PXTR } from "./topology.ts";

const [PXTR_AS, OUTSIDE_AS] = [64496, 64497];
const INSTALL = 'install it (on Debian, "apt install bird2"), or leave out --bgp';

/** The path of BIRD's daemon. */
export function findBird(): string {
  const path = (process.env.PATH ?? "")
    .split(delimiter)
    .map((directory) => join(directory, "bird"))
    .find((candidate) => existsSync(candidate));
  if (!path) throw new Error(`--bgp needs BIRD 2, and there is no bird on the PATH; ${INSTALL}`);
  // BIRD 1 has the same name, and another configuration language.
  const { stdout, stderr } = spawnSync(path, ["--version"], { encoding: "utf8" });
  const version = /BIRD version (1\.\S+)/.exec(`${stdout}${stderr}`)?.[1];
  if (version) throw new Error(`--bgp needs BIRD 2, and ${path} is version ${version}; ${INSTALL}`);
  return path;
}

function configuration(address: string, protocols: readonly string[]): string {
  return [`router id ${address};`, "log stderr all;", "protocol device {}", ...protocols, ""].join("\n");
}

/** One session over IPv4 carries both families. */
function session(name: string, localAs: number, neighbour: string, policy: string): string[] {
  return [
    `protocol bgp ${name} {`,
    `  local as ${localAs};`,
    `  neighbor ${neighbour};`,
    "  connect delay time 1;",
    `  ipv4 { ${policy} };`,
    `  ipv6 { ${policy} };`,
    "}",
  ];
}

/** BIRD's configuration file for each machine that runs it. */
export function birdConfigurations(): [machine: string, text: string][] {
  const [pxtr, outside] = [`${PXTR.lan[0]}1`, `${PXTR.lan[0]}2`];
  const families = ["ipv4", "ipv6"];
  const learn = (family: string): string =>
    `protocol kernel { kernel table ${EXPORT_TABLE}; learn; ${family} { import where krt_source = ${MAPPED_PROTOCOL}; }; }`;
  return [
    [
      PXTR.name,
      configuration(pxtr, [
        ...families.map(learn),
        ...session("outside", PXTR_AS, `${outside} as ${OUTSIDE_AS}`, "import none; export all;"),
      ]),
    ],
    [
      PXTR.host,
      configuration(outside, [
        ...families.map((family) => `protocol kernel { ${family} { export all; }; }`),
        ...session("pxtr", OUTSIDE_AS, `${pxtr} as ${PXTR_AS}`, "import all; export none;"),
      ]),
    ],
  ];
}
