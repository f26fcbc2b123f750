export const CLAIMS = {
  resolves: "every registration resolves after the faults",
  truthful: "no answer names a locator that was never registered",
  flat: "memory is flat",
  sound: "no node exits or counts an internal error",
} as const;

export type Claim = keyof typeof CLAIMS;

/** Enough to see a pattern. The rest are counted. */
const PRINTED = 12;

/** What the soak has counted, and which claims it has seen broken. */
export class Findings {
  readonly counts = new Map<string, number>();
  readonly violations = new Map<Claim, number>();
  private readonly start = performance.now();

  get passed(): boolean {
    return this.violations.size === 0;
  }

  /** Milliseconds. */
  get elapsed(): number {
    return performance.now() - this.start;
  }

  /** Such as "12.3 s". */
  get time(): string {
    return `${(this.elapsed / 1000).toFixed(1)} s`;
  }

  count(what: string, by = 1): void {
    this.counts.set(what, (this.counts.get(what) ?? 0) + by);
  }

  note(text: string): void {
    console.log(`${this.time.padStart(9)}  ${text}`);
  }

  violate(claim: Claim, detail: string): void {
    const count = (this.violations.get(claim) ?? 0) + 1;
    this.violations.set(claim, count);
    if (count <= PRINTED) this.note(`VIOLATION (${claim}) ${detail}`);
  }
}
