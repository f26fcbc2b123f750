import type { Parser } from "../parser.ts";
import { CAPTURE_PARSER } from "./capture.ts";
import { DATA_PARSERS } from "./data.ts";
import { DNCP_PARSERS } from "./dncp.ts";
import { DNS_PARSER } from "./dns.ts";
import { LISP_PARSERS } from "./lisp.ts";
import { LISP_SEC_PARSER } from "./lisp-sec.ts";
import { NERD_PARSERS } from "./nerd.ts";
import { PKCS7_PARSER } from "./pkcs7.ts";
import { SCSP_PARSERS } from "./scsp.ts";
import { TEXT_PARSERS } from "./text.ts";

export const PARSERS: readonly Parser[] = [
  ...LISP_PARSERS,
  LISP_SEC_PARSER,
  ...DATA_PARSERS,
  ...SCSP_PARSERS,
  ...DNCP_PARSERS,
  ...NERD_PARSERS,
  PKCS7_PARSER,
  CAPTURE_PARSER,
  DNS_PARSER,
  ...TEXT_PARSERS,
];
