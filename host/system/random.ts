import { randomFillSync } from "node:crypto";
import type { Random } from "../host.ts";

/** The system's secure generator, drawn in blocks. */
export class SystemRandom implements Random {
  private readonly pool = new Uint32Array(256);
  private left = 0;

  u32(): number {
    if (this.left === 0) this.left = randomFillSync(this.pool).length;
    return this.pool[--this.left] ?? 0;
  }
}
