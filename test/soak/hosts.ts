/** EIDs that the nodes register and refresh themselves, added and removed through their control sockets. */
import type { Context, Expectations } from "./context.ts";
import type { Dice } from "./dice.ts";
import { NEGATIVE } from "./observer.ts";
import type { Router } from "./router.ts";
import type { System } from "./systems.ts";

const COUNT = 40;

interface Host {
  readonly eid: string;
  home: Router | undefined;
  /** The router that it left without a word, which must learn of that from the mapping system. */
  left: Router | undefined;
  /** Since the last audit. */
  moved: boolean;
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
      else if (to.isUp && !host.moved && to !== host.home) await this.settle(host, to, quietly);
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
        host.home = undefined;
        await this.forgetLeft(host);
      }
    });
  }

  audited(): void {
    for (const host of this.hosts) host.moved = false;
  }

  private inTurn(work: () => Promise<void>): Promise<void> {
    this.turn = this.turn.then(work);
    return this.turn;
  }

  private async settle(host: Host, to: Router, quietly: boolean): Promise<void> {
    const { eid, home } = host;
    const unannounced = quietly && home !== undefined;
    const verb = !home ? "added" : unannounced ? "moved unannounced" : "moved";
    await this.forgetLeft(host);
    if (home && !unannounced) await home.ask({ command: "remove", eids: [eid] });
    this.context.ledger.write(eid, `${verb}, now at ${to.name}`, to.address);
    await to.ask({ command: "add", eids: [eid], ttl: 1, proxyReply: true, merge: false });
    Object.assign(host, { home: to, left: unannounced ? home : undefined, moved: home !== undefined });
    this.context.findings.count(`refreshed EIDs ${verb}`);
  }

  private async withdraw(host: Host): Promise<void> {
    this.context.ledger.write(host.eid, `withdrawn at ${host.home?.name}`);
    await this.forgetLeft(host);
    await host.home?.ask({ command: "remove", eids: [host.eid] });
    host.home = undefined;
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
