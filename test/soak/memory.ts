/** Whether the nodes that are never killed stay the same size. */
import type { Findings } from "./findings.ts";
import type { Memory, Router } from "./router.ts";

export const MEGABYTE = 1e6;
const KINDS = ["heap", "resident"] as const;
/** Tables are still filling, and V8 is still sizing its heap. */
const WARM_UP = 1 / 4;
const ALLOWED: Memory = { heap: 1 * MEGABYTE, resident: 16 * MEGABYTE };
/** A shorter run is all warm-up, and can catch only a gross leak. */
const LONG_RUN = 15 * 60_000;
const ALLOWED_WHILE_WARMING: Memory = { heap: 6 * MEGABYTE, resident: 48 * MEGABYTE };

export interface Growth {
  readonly name: string;
  readonly early: Memory;
  readonly late: Memory;
}

function median(samples: readonly Memory[]): Memory {
  const of = (kind: keyof Memory): number =>
    samples.map((sample) => sample[kind]).sort((a, b) => a - b)[samples.length >> 1] ?? Number.NaN;
  return { heap: of("heap"), resident: of("resident") };
}

export class MemoryWatch {
  private readonly samples: ReadonlyMap<Router, Memory[]>;

  constructor(routers: readonly Router[]) {
    this.samples = new Map(routers.map((router) => [router, []]));
  }

  async sample(): Promise<void> {
    for (const [router, samples] of this.samples) {
      const memory = await router.memory();
      if (memory) samples.push(memory);
    }
  }

  /** Compares the first and the last third of what follows the warm-up. */
  judge(findings: Findings): Growth[] {
    const allowed = findings.elapsed >= LONG_RUN ? ALLOWED : ALLOWED_WHILE_WARMING;
    return [...this.samples].map(([{ name }, samples]) => {
      const warm = samples.slice(Math.floor(samples.length * WARM_UP));
      const third = Math.ceil(warm.length / 3);
      const [early, late] = [median(warm.slice(0, third)), median(warm.slice(-third))];
      for (const kind of KINDS.filter((each) => late[each] - early[each] > allowed[each])) {
        const grown = ((late[kind] - early[kind]) / MEGABYTE).toFixed(1);
        findings.violate(
          "flat",
          `${name}: ${kind} grew by ${grown} MB; ${allowed[kind] / MEGABYTE} MB is allowed`,
        );
      }
      return { name, early, late };
    });
  }
}
