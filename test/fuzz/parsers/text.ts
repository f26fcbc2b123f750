/** What people type: EIDs, addresses and the configuration file. */
import { ok } from "node:assert";
import { stringify } from "yaml";
import { loadConfig } from "../../../config/load.ts";
import { ConfigError, formatProblem, Source } from "../../../config/source.ts";
import { sameEid } from "../../../wire/eid.ts";
import { formatEid, parseEid } from "../../../wire/eid-text.ts";
import { CONTROL_PORT, formatEndpoint, formatIp, parseEndpoint, TextError } from "../../../wire/ip.ts";
import { eid, ip } from "../../support/arbitraries.ts";
import { SETTINGS } from "../nodes/settings.ts";
import { bytesOf, checker, type Parser, textIn } from "../parser.ts";
import { assertSame } from "../same.ts";

const ADDRESS_WORDS = [..."[]():./,*' \\%0", "::", "255", "256", "ffff", "1.2.3.4", "/0", "/128", "\\u{1b}"];

const eidText: Parser = {
  name: "eid-text",
  share: 300,
  words: ADDRESS_WORDS,
  samples: (dice) => dice.sample(eid, 200).map(formatEid).map(bytesOf),
  check: checker(
    TextError,
    (input) => parseEid(textIn(input)),
    (value) => ok(sameEid(parseEid(formatEid(value)), value), "it is another EID once it is printed"),
  ),
};

const endpointText: Parser = {
  name: "address-text",
  share: 200,
  words: ADDRESS_WORDS,
  samples: (dice) =>
    dice
      .sample(ip, 100)
      .map((each, port) => bytesOf(port % 2 ? formatEndpoint({ ip: each, port }) : formatIp(each))),
  check: checker(
    TextError,
    (input) => parseEndpoint(textIn(input), CONTROL_PORT),
    (value) => assertSame(parseEndpoint(formatEndpoint(value), 1), value),
  ),
};

const YAML_WORDS = [..."[]{},\"'#|>?~\t", "- ", ": ", "\n", "\n  ", "&a ", "*a", "<<: ", "!!int ", "---\n"];
const VALUE_WORDS = [
  "off",
  "true",
  "0",
  "-1",
  "1e99",
  "99999999999h",
  "__proto__",
  "constructor",
  "[]",
  "{}",
];

const config: Parser = {
  name: "config",
  share: 15,
  words: [...YAML_WORDS, ...VALUE_WORDS, ...ADDRESS_WORDS],
  samples: () =>
    Object.values(SETTINGS).flatMap((each) =>
      (["block", "flow"] as const).map((collectionStyle) => bytesOf(stringify(each, { collectionStyle }))),
    ),
  // Without an environment the loader opens no file that a changed input may name.
  check: checker(
    ConfigError,
    (input) => loadConfig(new Source("/sim/node.yaml", textIn(input)), undefined),
    ({ config, source }) => {
      ok(config.rlocs.length > 0, "a node without an RLOC is accepted");
      source.problems.map(formatProblem);
    },
  ),
};

export const TEXT_PARSERS = [eidText, endpointText, config];
