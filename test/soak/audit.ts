/** After the faults: every node must give the right answer for every EID. */
import { setTimeout as sleep } from "node:timers/promises";
import type { Context, Expectations } from "./context.ts";
import { SILENCE } from "./observer.ts";
import type { Router } from "./router.ts";

/** Several times what the slowest repair should take, which is the expiry of a dead router's registration. */
export const AUDIT_LIMIT = 90_000;
const IN_FLIGHT = 16;
const PAUSE = 500;

interface Question {
  readonly router: Router;
  readonly eid: string;
  readonly expected: string;
  got?: string;
}

/** Returns those that did not get the right answer. */
async function askAll({ observer }: Context, questions: readonly Question[]): Promise<Question[]> {
  const queue = questions.values();
  const work = async (): Promise<void> => {
    for (const each of queue) each.got = await observer.lookUp(each.router, each.eid);
  };
  await Promise.all(Array.from({ length: IN_FLIGHT }, work));
  return questions.filter(({ got, expected }) => got !== expected);
}

/**
 * Asks until one pass over everything draws no wrong answer, so that a node which wavers does not get
 * through on its good moments. Silence is asked again. Returns the milliseconds that it took.
 */
export async function audit(
  context: Context,
  routers: readonly Router[],
  expectations: Expectations,
): Promise<number> {
  const start = performance.now();
  const end = start + AUDIT_LIMIT;
  const all = expectations.flatMap(([eid, expected]) => routers.map((router) => ({ router, eid, expected })));
  let lastWrong: Question[];
  do {
    lastWrong = [];
    let open = await askAll(context, all);
    while (open.length > 0 && performance.now() < end) {
      const wrong = open.filter(({ got }) => got !== SILENCE);
      if (wrong.length > 0) lastWrong = wrong.map((each) => ({ ...each }));
      await sleep(PAUSE);
      open = await askAll(context, open);
    }
    if (open.length > 0) lastWrong = open;
  } while (lastWrong.length > 0 && performance.now() < end);
  for (const question of lastWrong) report(context, question);
  context.findings.count("answers audited", all.length);
  return performance.now() - start;
}

function report({ findings, ledger }: Context, { router, eid, expected, got = SILENCE }: Question): void {
  findings.violate(
    "resolves",
    `${router.name} gives ${got} for ${eid}, not ${expected} (${ledger.historyOf(eid)})`,
  );
}
