/** EIDs that the nodes register and refresh themselves, added and removed through their control sockets. */
import type { Context, Expectations } from "./context.ts";
import type { Dice } from "./dice.ts";
import { NEGATIVE } from "./observer.ts";
import type { Router } from "./router.ts";
import type { System } from "./systems.ts";

const COUNT = 40;
/** A notice of a move is sent for 51 s. A router that has the EID again by then may take it for news, and give the EID up. */
const NOTICE_LIFETIME = 60_000;

interface Host {
  readonly eid: string;
  home: Router | undefined;
  /** The router that it left without a word, which must learn of that from the mapping system. */
  left: Router | undefined;
  /** Since the last audit. */
  moved: boolean;
  /** The routers that it has left, and when the faults after that had ended. */
  readonly former: Map<Router, number>;
}

export class Hosts {
  private readonly hosts: readonly Host[];
  /** Changes and kills take turns, so that the record knows which came first. */
  private turn: Promise<void> = Promise.resolve();

  constructor(
    private readonly context: Context,
    private readonly system: System,
    private readonly dice: Dice,
  ) {
    this.hosts = Array.from({ length: COUNT }, (_, n) => ({
      eid: `10.${system.base}.${n}.0/24`,
      home: undefined,
      left: undefined,
      moved: false,
      former: new Map(),
    }));
  }

  get expectations(): Expectations {
    return this.hosts.map(({ eid, home }) => [eid, home?.address ?? NEGATIVE]);
  }

  changeOne(): Promise<void> {
    const [host, to] = [this.dice.pick(this.hosts), this.dice.pick(this.system.routers)];
    const [withdraw, quietly] = [this.dice.chance(0.3), this.dice.chance(0.5)];
    return this.inTurn(async () => {
      if (host.home && withdraw) await this.withdraw(host);
      else if (to.isUp && !host.moved && this.mayGo(host, to)) await this.settle(host, to, quietly);
    });
  }

  /** An added EID does not outlive its process, so its registration must expire. */
  kill(router: Router): Promise<void> {
    return this.inTurn(async () => {
      await router.kill();
      for (const host of this.hosts) {
        if (host.left === router) host.left = undefined;
        if (host.home !== router) continue;
        this.context.ledger.write(host.eid, `lost with ${router.name}`);
        this.leave(host);
        await this.forgetLeft(host);
      }
    });
  }

  audited(): void {
    for (const host of this.hosts) {
      host.moved = false;
      for (const [router, time] of host.former) host.former.set(router, Math.min(time, performance.now()));
    }
  }

  private mayGo({ home, former }: Host, to: Router): boolean {
    return to !== home && performance.now() > (former.get(to) ?? -NOTICE_LIFETIME) + NOTICE_LIFETIME;
  }

  /** However it leaves, a Map-Server that has not heard of that will send a notice once the next router registers. */
  private leave(host: Host): void {
    if (host.home) host.former.set(host.home, Number.POSITIVE_INFINITY);
    host.home = undefined;
  }

  private inTurn(work: () => Promise<void>): Promise<void> {
    this.turn = this.turn.then(work);
    return this.turn;
  }

  private async settle(host: Host, to: Router, quietly: boolean): Promise<void> {
    const { eid, home } = host;
    const unannounced = quietly && home !== undefined && this.system.tellsOfMove(home, eid);
    const verb = !home ? "added" : unannounced ? "moved unannounced" : "moved";
    await this.forgetLeft(host);
    if (home && !unannounced) await home.ask({ command: "remove", eids: [eid] });
    this.context.ledger.write(eid, `${verb}, now at ${to.name}`, to.address);
    await to.ask({ command: "add", eids: [eid], ttl: 1, proxyReply: true, merge: false });
    this.leave(host);
    Object.assign(host, { home: to, left: unannounced ? home : undefined, moved: home !== undefined });
    this.context.findings.count(`refreshed EIDs ${verb}`);
  }

  private async withdraw(host: Host): Promise<void> {
    this.context.ledger.write(host.eid, `withdrawn at ${host.home?.name}`);
    await this.forgetLeft(host);
    await host.home?.ask({ command: "remove", eids: [host.eid] });
    this.leave(host);
    this.context.findings.count("refreshed EIDs withdrawn");
  }

  /** That router may or may not have heard of the move, and would be right to go on registering if it has not. */
  private async forgetLeft(host: Host): Promise<void> {
    await host.left?.ask({ command: "remove", eids: [host.eid] }).catch((error: Error) => {
      if (!error.message.includes("does not register")) throw error;
    });
    host.left = undefined;
  }
}
