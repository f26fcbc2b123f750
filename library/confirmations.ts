import type { Alarm, Clock } from "../host/host.ts";
import type { Eid } from "../wire/eid.ts";
import { eidKey } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import { formatIp } from "../wire/ip.ts";
import type { Registrar, Registration } from "../xtr/etr/registrar.ts";

const POLL_INTERVAL = 20;

interface Waiter {
  readonly eid: Eid;
  readonly deadline: number;
  resolve(servers: string[]): void;
  reject(error: Error): void;
}

function timeoutMessage(eid: string, rows: readonly Registration[]): string {
  const servers = rows.flatMap(({ server }) => (server ? [formatIp(server)] : []));
  const cause =
    servers.length > 0
      ? `check that ${servers.join(" or ")} runs, and has the site with the same key`
      : "no Map-Server is known for it";
  return `no Map-Server has confirmed ${eid} yet, and the node keeps trying; ${cause}`;
}

/**
 * Waits until Map-Notifies confirm EIDs, by polling one registrar. Each poll reads the registrar's list once
 * for all waiters.
 */
export class Confirmations {
  private readonly waiters = new Set<Waiter>();
  private readonly alarm: Alarm;

  constructor(
    private readonly clock: Clock,
    private readonly registrar: Pick<Registrar, "registrations">,
  ) {
    this.alarm = clock.alarm(() => this.check());
  }

  /** Resolves with the Map-Servers that have confirmed `eid`. */
  wait(eid: Eid, timeout: number): Promise<string[]> {
    return new Promise((resolve, reject) => {
      this.waiters.add({ eid, deadline: this.clock.now() + timeout, resolve, reject });
      this.alarm.by(this.clock.now() + POLL_INTERVAL);
    });
  }

  private check(): void {
    const rows = new Map([...this.waiters].map(({ eid }): [string, Registration[]] => [eidKey(eid), []]));
    for (const row of this.registrar.registrations())
      if (row.state !== "withdrawing") rows.get(eidKey(row.eid))?.push(row);
    for (const waiter of this.waiters)
      if (this.settle(waiter, rows.get(eidKey(waiter.eid)) ?? [])) this.waiters.delete(waiter);
    if (this.waiters.size > 0) this.alarm.by(this.clock.now() + POLL_INTERVAL);
  }

  private settle({ eid, deadline, resolve, reject }: Waiter, rows: readonly Registration[]): boolean {
    const confirmed = rows.flatMap(({ state, server }) =>
      state === "registered" && server ? [formatIp(server)] : [],
    );
    if (confirmed.length > 0) resolve(confirmed);
    else if (rows.length === 0)
      reject(new Error(`${formatEid(eid)} was withdrawn before a Map-Server confirmed it`));
    else if (this.clock.now() >= deadline) reject(new Error(timeoutMessage(formatEid(eid), rows)));
    else return false;
    return true;
  }
}
