import { NODES } from "./nodes/all.ts";
import { targetOf } from "./parser.ts";
import { PARSERS } from "./parsers/all.ts";
import type { Target } from "./target.ts";

export const TARGETS: readonly Target[] = [...PARSERS.map(targetOf), ...NODES];
