import { printable } from "../../../wire/ip.ts";

/**
 * Shows the progress of long work on standard error. On a terminal it rewrites one line. Otherwise it prints
 * a new line now and then.
 */
class Progress {
  private readonly interval = process.stderr.isTTY ? 250 : 2000;
  private due = performance.now() + this.interval;
  private shown = false;

  show(step: string, share?: number): void {
    if (performance.now() < this.due) return;
    this.due = performance.now() + this.interval;
    const text = printable(Number.isFinite(share) ? `${step}: ${Math.floor((share ?? 0) * 100)}%` : step);
    this.shown = true;
    process.stderr.write(process.stderr.isTTY ? `\r${text}\x1b[K` : `${text}\n`);
  }

  clear(): void {
    if (this.shown && process.stderr.isTTY) process.stderr.write("\r\x1b[K");
  }
}

export type ShowProgress = Progress["show"];

export async function withProgress<T>(work: (show: ShowProgress) => Promise<T>): Promise<T> {
  const progress = new Progress();
  return work((step, share) => progress.show(step, share)).finally(() => progress.clear());
}
