/** An outside xTR, played by the soak, that never refreshes: what is lost after its Map-Notify stays lost. */

import { Key, verify } from "../../wire/auth.ts";
import { RegisterFlag } from "../../wire/map-register.ts";
import { identityOf, KEY, nonceOf, PROXY, record, signed } from "../support/peer.ts";
import type { Context, Expectations } from "./context.ts";
import type { Dice } from "./dice.ts";
import { NEGATIVE } from "./observer.ts";
import { Port } from "./port.ts";
import type { Router } from "./router.ts";
import { ownAddress, type System } from "./systems.ts";

/** EIDs that are registered at the start and then left alone, and EIDs that change. */
const [KEPT, CHANGING] = [10, 30];
/** With the T bit. Minutes, and more than the longest soak. */
const LIFETIME = 48 * 60;
/** Ten seconds, in the form of lispers.net. */
const BRIEF_LIFETIME = 0x80000000 + 10;
const RETRY = 700;
const SITE_KEY = new Key(0, KEY);

interface Holding {
  readonly eid: string;
  /** A locator, or `NEGATIVE` while it is withdrawn. */
  answer: string;
  /** Since the last audit, which saw every Map-Server agree. */
  changed: boolean;
  /** A node was killed with the only copy. */
  orphaned: boolean;
}

export class SilentXtr {
  readonly address: string;
  private readonly port: Port;
  private readonly holdings: readonly Holding[];
  private briefOnes = 0;

  constructor(
    private readonly context: Context,
    private readonly system: System,
    private readonly index: number,
    private readonly dice: Dice,
  ) {
    this.address = ownAddress(101 + system.base + index);
    this.port = new Port(this.address);
    this.holdings = Array.from({ length: KEPT + CHANGING }, (_, n) => ({
      eid: `10.${system.base + 1 + index}.${n}.0/24`,
      answer: NEGATIVE,
      changed: false,
      orphaned: false,
    }));
  }

  get expectations(): Expectations {
    return this.holdings.map(({ eid, answer }) => [eid, answer]);
  }

  async registerAll(): Promise<void> {
    for (const holding of this.holdings) await this.change(holding, "added");
  }

  async changeOne(): Promise<void> {
    const holding = this.dice.pick(this.holdings.slice(KEPT));
    // Only after an audit does the lack of an EID show that a server has its withdrawal, which `witness` needs.
    const withdraw = this.dice.chance(0.4) && !holding.changed;
    await this.change(holding, holding.answer === NEGATIVE ? "added" : withdraw ? "withdrawn" : "moved");
  }

  /** Registers a new EID that expires by itself, so that a table which forgets nothing grows. */
  async registerBriefly(): Promise<string> {
    const n = this.briefOnes++;
    const eid = `10.${this.system.base + 64 + 16 * this.index + ((n >> 16) & 15)}.${n & 255}.${(n >> 8) & 255}/32`;
    const locator = this.context.ledger.freshLocator();
    this.context.ledger.write(eid, `registered for ten seconds at ${locator}`, locator);
    if (await this.send(eid, locator, BRIEF_LIFETIME)) this.context.findings.count("EIDs left to expire");
    return eid;
  }

  /** Marks the changes that `diesOut` picks. One that was there at the last audit is never excused. */
  advanceTo(diesOut: (eid: string, answer: string) => boolean): void {
    for (const holding of this.holdings)
      if (holding.changed && diesOut(holding.eid, holding.answer)) holding.orphaned = true;
  }

  /** Sends again, and counts, what `witness` has found. */
  async replaceOrphans(): Promise<void> {
    for (const holding of this.holdings.filter(({ orphaned }) => orphaned)) {
      this.context.findings.count("changes that died with their only holder");
      this.context.ledger.write(holding.eid, "sent again, since its only holder was killed");
      await this.insist(holding);
    }
  }

  audited(): void {
    for (const holding of this.holdings) holding.changed = false;
  }

  private async change(holding: Holding, verb: "added" | "moved" | "withdrawn"): Promise<void> {
    const { ledger, findings } = this.context;
    const locator = verb === "withdrawn" ? undefined : ledger.freshLocator();
    ledger.write(holding.eid, locator ? `${verb}, locator ${locator}` : verb, locator);
    holding.answer = locator ?? NEGATIVE;
    holding.changed = true;
    await this.insist(holding);
    findings.count(`unrefreshed EIDs ${verb}`);
  }

  /** Until it is acknowledged. The limit on the soak's time ends a wait that is in vain. */
  private async insist(holding: Holding): Promise<void> {
    const { eid, answer } = holding;
    let server: Router | undefined;
    while (!server) {
      holding.orphaned = false;
      server = await (answer === NEGATIVE ? this.send(eid, [], 0) : this.send(eid, answer, LIFETIME));
    }
    this.context.ledger.write(eid, `acknowledged by ${server.name}`);
  }

  /** To any member. Returns it where an authentic Map-Notify comes. */
  private async send(eid: string, locators: string | string[], ttl: number): Promise<Router | undefined> {
    const server = this.dice.pick(this.system.members);
    const options = { flags: PROXY | RegisterFlag.useTtl, identity: identityOf(this.index + 1) };
    const write = (nonce: number): Uint8Array =>
      signed("map-register", record(eid, locators as never, { ttl }), { ...options, nonce: nonceOf(nonce) });
    const answer = await this.port.exchange(server.address, write, RETRY);
    return answer?.type === "map-notify" && verify(answer, SITE_KEY) ? server : undefined;
  }
}
