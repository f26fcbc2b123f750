import type { Clock, Disk, Log } from "../../host/host.ts";
import { formatIp } from "../../wire/ip.ts";
import { MAX_MODULUS } from "../pull/hash.ts";
import type { Sharding } from "../pull/pull-directory.ts";
import type { Member } from "./member.ts";
import {
  comparePlans,
  isPlan,
  LAST_EPOCH,
  nextPlan,
  PHASES,
  Phase,
  type Plan,
  reversalOf,
  shardingOf,
} from "./plan.ts";

/** With members missing, a node waits this long for them before it goes on without. */
const ABSENCE_WAIT = 5000;

export interface SavedModulus {
  readonly plan?: Plan | undefined;
  /** Taken from the members, where the configuration has none. */
  readonly adopted?: number | undefined;
}

export interface ReshardView {
  readonly epoch: number;
  readonly from: number;
  readonly to: number;
  readonly phase: (typeof PHASES)[number];
  readonly ready: number;
  readonly members: number;
  readonly waiting: readonly string[];
}

export interface ResharderParts {
  readonly domain: string;
  readonly configured: number | undefined;
  apply(sharding: Sharding, plan: Plan | undefined): void;
  /** What this node still waits for in the plan's phase. */
  waitsFor(plan: Plan, members: readonly Member[]): string | undefined;
}

export const modulusFile = (domain: string): string => `modulus-${domain.slice(0, 200)}`;

export function isSavedModulus(data: unknown): data is SavedModulus {
  const { plan, adopted } = (data ?? {}) as SavedModulus;
  return (
    typeof data === "object" &&
    (plan === undefined || isPlan(plan)) &&
    (adopted === undefined || isModulus(adopted))
  );
}

/** A change that the members have made outranks the configuration. */
export function modulusIn(
  { plan, adopted }: SavedModulus,
  configured: number | undefined,
): number | undefined {
  return plan ? shardingOf(plan).ask : (configured ?? adopted);
}

function isModulus(value: number): boolean {
  return Number.isInteger(value) && value >= 1 && value <= MAX_MODULUS;
}

/** The most common modulus, and of those the smallest. */
function commonModulus(members: readonly Member[]): number | undefined {
  const values = members.map(({ settings }) => Number(settings.get("modulus"))).filter(isModulus);
  const count = (value: number): number => values.filter((each) => each === value).length;
  return [...new Set(values)].sort((a, b) => count(b) - count(a) || a - b)[0];
}

/**
 * Holds this node's modulus, and takes part in changing it. There is no leader: any node that sees that all
 * members are ready moves the plan to its next phase.
 */
export class Resharder {
  waiting: string | undefined;
  private saved: SavedModulus;
  private others: readonly Member[] = [];
  private steadySince: number;

  constructor(
    private readonly host: { readonly clock: Clock; readonly disk: Disk; readonly log: Log },
    private readonly parts: ResharderParts,
  ) {
    this.saved = host.disk.read(modulusFile(parts.domain), isSavedModulus) ?? {};
    this.steadySince = host.clock.now();
    this.apply();
  }

  get plan(): Plan | undefined {
    return this.saved.plan;
  }

  get underWay(): boolean {
    return this.plan !== undefined && this.plan.phase !== Phase.done;
  }

  /** The modulus that this node uses for lookups. */
  get modulus(): number | undefined {
    return modulusIn(this.saved, this.parts.configured);
  }

  get isAdopted(): boolean {
    return !this.plan && this.parts.configured === undefined;
  }

  /** `members` are the other members. A `readOnly` node adopts their plan, but never advances it. */
  step(members: readonly Member[], readOnly: boolean): void {
    const now = this.host.clock.now();
    const others = members.filter(({ settings }) => settings.get("domain") === this.parts.domain);
    if (others.length !== this.others.length) this.steadySince = now;
    this.others = others;
    const best = others.reduce(
      (most, { plan }) => (plan && (!most || comparePlans(plan, most) > 0) ? plan : most),
      this.plan,
    );
    if (best && best !== this.plan)
      this.save({ plan: readOnly ? best : nextPlan(this.plan, best, others.length + 1) });
    if (!best && this.parts.configured === undefined) {
      const adopted =
        commonModulus(others.filter(({ settings }) => !settings.has("adopted"))) ??
        this.saved.adopted ??
        commonModulus(others);
      if (adopted !== this.saved.adopted) this.save({ adopted });
    }
    while (this.plan && this.underWay && !readOnly) {
      const { plan } = this;
      this.waiting = this.parts.waitsFor(plan, others);
      if (this.waiting !== undefined || this.membersNotReady(plan).length > 0 || this.tooFewPresent(plan))
        return;
      this.save({ plan: { ...plan, phase: plan.phase + 1 } });
    }
    this.waiting = undefined;
  }

  begin(to: number): void {
    const { plan, modulus: from } = this;
    if (from === undefined) throw new Error("this node has not yet learned the modulus; see `doctor`");
    if (plan && this.underWay)
      throw new Error(`a change from ${plan.from} to ${plan.to} is under way; wait for it, or use --abort`);
    this.save({
      plan: {
        epoch: (plan?.epoch ?? 0) + 1,
        from,
        to,
        phase: Phase.check,
        members: this.others.length + 1,
        undoes: false,
      },
    });
  }

  abort(): void {
    if (!this.plan || !this.underWay) throw new Error("no change of modulus is under way");
    if (!this.plan.undoes) this.save({ plan: reversalOf(this.plan, this.others.length + 1) });
  }

  describe(): ReshardView | undefined {
    const { plan } = this;
    if (!plan) return undefined;
    const behind = [
      ...(this.waiting === undefined ? [] : [`this node: ${this.waiting}`]),
      ...this.membersNotReady(plan),
    ];
    const members = this.others.length + 1;
    const waiting =
      behind.length === 0 && this.underWay && this.tooFewPresent(plan)
        ? [`only ${members} of ${plan.members} members are here`]
        : behind;
    return {
      epoch: plan.epoch,
      from: plan.from,
      to: plan.to,
      phase: PHASES[plan.phase] ?? "done",
      ready: members - behind.length,
      members,
      waiting,
    };
  }

  private membersNotReady(plan: Plan): string[] {
    return this.others.flatMap(({ rlocs: [rloc], plan: theirs, waiting }) => {
      const cause = theirs && comparePlans(theirs, plan) === 0 ? waiting : "it has not yet heard";
      return cause === undefined ? [] : [`${rloc ? formatIp(rloc) : "a member"}: ${cause}`];
    });
  }

  /**
   * Whether too many members are missing to go on. This keeps a node that has just started, or is cut off,
   * from running through all the phases alone.
   */
  private tooFewPresent({ members }: Plan): boolean {
    const present = this.others.length + 1;
    return (
      present < members && (present * 2 < members || this.host.clock.now() - this.steadySince < ABSENCE_WAIT)
    );
  }

  private save(saved: SavedModulus): void {
    // A plan with such an epoch would be refused when the file is read, and the node could not start again.
    if (saved.plan && saved.plan.epoch > LAST_EPOCH)
      throw new Error("a member has used up the numbers for changes of modulus");
    const file = modulusFile(this.parts.domain);
    this.saved = saved;
    this.waiting = this.underWay ? "it is starting on this phase" : undefined;
    this.host.disk.write(file, () => this.saved);
    const { plan, adopted } = saved;
    if (plan)
      this.host.log.info({ from: plan.from, to: plan.to, phase: PHASES[plan.phase] }, "changing the modulus");
    else this.host.log.info({ modulus: adopted }, "adopted the members' modulus");
    this.apply();
  }

  private apply(): void {
    const { plan, modulus } = this;
    if (modulus !== undefined)
      this.parts.apply(plan ? shardingOf(plan) : { ask: modulus, register: [modulus] }, plan);
  }
}
