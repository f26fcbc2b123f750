/** Everything that the soak does to one mapping system, other than the faults of the network. */
import { audit } from "./audit.ts";
import type { Context, Expectations } from "./context.ts";
import type { Dice } from "./dice.ts";
import { Hosts } from "./hosts.ts";
import { repeat } from "./repeat.ts";
import type { Router } from "./router.ts";
import { SilentXtr } from "./silent-xtr.ts";
import { soleCopies } from "./sole-copies.ts";
import type { System } from "./systems.ts";

const SILENT_XTRS = 3;
/** Milliseconds between the steps of each activity. */
const PAUSE = { hosts: 400, xtr: 500, lookup: 50, itr: 250, reload: 5000 };
/** How many of the EIDs that are left to expire are still looked up. */
const RECENT = 100;

export class Workload {
  readonly addresses: readonly string[];
  private readonly hosts: Hosts;
  private readonly xtrs: readonly SilentXtr[];
  private readonly reloadDice: Dice;
  private readonly brief: string[] = [];
  /** Killed since the last audit. */
  private readonly emptied = new Set<Router>();

  constructor(
    private readonly context: Context,
    readonly system: System,
    private readonly dice: Dice,
  ) {
    this.hosts = new Hosts(context, system, dice.fork());
    this.xtrs = Array.from({ length: SILENT_XTRS }, (_, n) => new SilentXtr(context, system, n, dice.fork()));
    this.reloadDice = dice.fork();
    this.addresses = [...[...system.routers, ...this.xtrs].map(({ address }) => address), ...system.services];
  }

  async start(): Promise<void> {
    for (const router of this.system.routers) {
      router.start();
      await router.ready();
    }
    await Promise.all(this.xtrs.map((xtr) => xtr.registerAll()));
  }

  /** Returns the functions that stop it. No lookup is waited for, so an outage does not slow them. */
  keepLookingUp(): (() => Promise<void>)[] {
    const { dice, system, context } = this;
    const lasting = this.expectations.map(([eid]) => eid);
    const eid = (): string => dice.pick(this.brief.length > 0 && dice.chance(0.3) ? this.brief : lasting);
    const router = (): Router => dice.pick(system.routers);
    return [
      repeat(PAUSE.lookup, () => void context.observer.lookUp(router(), eid())),
      repeat(PAUSE.itr, () => void context.observer.lookUpInside(router(), eid(), dice.chance(0.5))),
    ];
  }

  /** Returns the functions that stop it. */
  keepChanging(): (() => Promise<void>)[] {
    const step = async (xtr: SilentXtr): Promise<void> => {
      if (this.brief.push(await xtr.registerBriefly()) > RECENT) this.brief.shift();
      await xtr.changeOne();
    };
    return [
      repeat(PAUSE.reload, () => this.reloadOne()),
      repeat(PAUSE.hosts, () => this.hosts.changeOne()),
      ...this.xtrs.map((xtr) => repeat(PAUSE.xtr, () => step(xtr))),
    ];
  }

  /** `router` must be cut off already, so that it passes nothing on after it has been examined. */
  async kill(router: Router): Promise<void> {
    const diesOut = await soleCopies(this.system, router, this.emptied);
    for (const xtr of this.xtrs) xtr.advanceTo(diesOut);
    await this.hosts.kill(router);
    this.emptied.add(router);
    this.context.findings.count("kills");
  }

  /** Returns the milliseconds until every answer was seen to be right. */
  async audit(): Promise<number> {
    await Promise.all(this.xtrs.map((xtr) => xtr.replaceOrphans()));
    const took = await audit(this.context, this.system.routers, this.expectations);
    for (const each of [this.hosts, ...this.xtrs]) each.audited();
    this.emptied.clear();
    return took;
  }

  /** The change is real, and has no bearing on any answer. */
  private reloadOne(): Promise<void> {
    const limits = { "cache-entries": 10_000 + this.reloadDice.below(10_000) };
    return this.reloadDice.pick(this.system.routers).reload({ limits });
  }

  private get expectations(): Expectations {
    return [this.hosts, ...this.xtrs].flatMap(({ expectations }) => expectations);
  }
}
