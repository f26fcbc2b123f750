/** How many of a path's last probes its loss is worked out from. */
const HISTORY = 20;

interface Direction {
  packets: number;
  bytes: number;
  /** Bits a second, between the last two samples. */
  rate: number;
  sampledBytes: number;
}

/** What one path has carried. The bytes are those of the inner packets. */
export class PathTraffic {
  readonly out: Direction = { packets: 0, bytes: 0, rate: 0, sampledBytes: 0 };
  readonly in: Direction = { packets: 0, bytes: 0, rate: 0, sampledBytes: 0 };
  /** When it last carried a packet, and when it last did so while it was down, both to within a second. */
  sentAt = Number.NEGATIVE_INFINITY;
  lostAt = Number.NEGATIVE_INFINITY;
  /** Why the kernel refused the last packet, if it did. */
  sendError: string | undefined;
  private readonly answers: boolean[] = [];

  /** The share of its last probes that got no answer. */
  get loss(): number | undefined {
    const { answers } = this;
    return answers.length > 0 ? answers.filter((answered) => !answered).length / answers.length : undefined;
  }

  noteProbe(answered: boolean): void {
    if (this.answers.push(answered) > HISTORY) this.answers.shift();
  }

  sample(milliseconds: number): void {
    for (const direction of [this.out, this.in]) {
      direction.rate = Math.round(((direction.bytes - direction.sampledBytes) * 8000) / milliseconds);
      direction.sampledBytes = direction.bytes;
    }
  }
}
