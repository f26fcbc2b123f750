/** The soak's own record of what it has registered, against which every answer is judged. */
import { formatIp } from "../../wire/ip.ts";
import type { Findings } from "./findings.ts";

const HISTORY = 6;

interface Page {
  readonly ever: Set<string>;
  /** The last changes, to print with a violation. */
  readonly history: string[];
}

export class Ledger {
  private readonly pages = new Map<string, Page>();
  private locators = 0;

  constructor(private readonly findings: Findings) {}

  /** From 198.18.0.0/15, in turn, so that a locator tells which registration an answer comes from. */
  freshLocator(): string {
    const n = ++this.locators;
    return formatIp(Uint8Array.of(198, 18 + ((n >> 16) & 1), n >> 8, n));
  }

  /** Call it before the change is sent, since an answer can overtake the acknowledgement. */
  write(eid: string, event: string, locator?: string): void {
    const page = this.pages.get(eid) ?? { ever: new Set<string>(), history: [] };
    this.pages.set(eid, page);
    if (locator) page.ever.add(locator);
    if (page.history.push(`${this.findings.time} ${event}`) > HISTORY) page.history.shift();
  }

  /** Judges one record of an answer. */
  judge(eid: string, locators: readonly string[], from: string): void {
    this.findings.count("records checked");
    for (const locator of locators.filter((each) => !this.pages.get(eid)?.ever.has(each)))
      this.findings.violate("truthful", `${from} gave ${locator} for ${eid} (${this.historyOf(eid)})`);
  }

  historyOf(eid: string): string {
    return this.pages.get(eid)?.history.join("; ") ?? "never registered";
  }
}
