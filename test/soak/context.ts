import type { Findings } from "./findings.ts";
import type { Ledger } from "./ledger.ts";
import type { Observer } from "./observer.ts";

/** What every activity of the soak reports to. */
export interface Context {
  readonly findings: Findings;
  readonly ledger: Ledger;
  readonly observer: Observer;
}

/** What each EID must resolve to once the faults have ended: a locator, or `NEGATIVE`. */
export type Expectations = readonly (readonly [eid: string, answer: string])[];
