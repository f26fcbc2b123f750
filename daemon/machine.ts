/**
 * Keeps the node in line with this machine. The start is only the first of these passes:
 *
 *  1. The links and their addresses are read, from netlink or by polling.
 *  2. The node's ports are opened on each RLOC that the machine has, and closed on those that are gone.
 *  3. What the node keeps in the kernel is put right: its devices, routes and rules (kernel.ts).
 *  4. If anything has changed, the node is told (`followMachine` in node/node.ts).
 */

import type { Loaded } from "../config/load.ts";
import type { Prepared, Reloadable } from "../config/reloadable.ts";
import { errorCode, errorMessage } from "../host/errors.ts";
import type { Link, LinkSource, ListenFailure, Machine } from "../host/machine.ts";
import { addressesOf, findRlocs, rlocsInUse } from "../node/find-rlocs.ts";
import type { RlocSetting } from "../peer/rloc-setting.ts";
import type { Eid } from "../wire/eid.ts";
import { sameEid } from "../wire/eid.ts";
import { distinctIps, formatIp, type Ip, includesIp, ipKey } from "../wire/ip.ts";

/** Changes that come together are taken in one pass, after this many milliseconds. */
const SETTLE = 10;
/** Passes take at most this share of the time, but an urgent change waits at most so many milliseconds. */
const MAX_SHARE = 0.1;
const MAX_URGENT_PAUSE = 250;
/** A pass that leaves something undone, such as a port that is in use, is repeated after this time. */
const RETRY = 1000;
const ABSENT = { kind: "absent" } as const;

/** Ports that the node has open on each of its RLOCs. */
export interface RlocListener {
  /** Rejects with a `ListenError`. */
  open(address: Ip): Promise<void>;
  close(address: Ip): Promise<void>;
}

export class ListenError extends Error {
  readonly code: string | undefined;

  /** @param port such as "UDP port 4342" */
  constructor(port: string, address: Ip, cause: unknown) {
    super(
      errorCode(cause) === "EADDRINUSE"
        ? `${port} on ${formatIp(address)} is already in use; stop what holds it, or use another address`
        : `cannot listen on ${port} of ${formatIp(address)}: ${errorMessage(cause)}; use another address`,
    );
    this.code = errorCode(cause);
  }
}

export class SystemMachine implements Machine, Reloadable {
  links: readonly Link[] = [];
  readonly listeners: RlocListener[] = [];
  /** Step 3. It is given the addresses on which the node listens, and returns the problems. */
  reconcile: (rlocs: readonly Ip[]) => readonly string[] = () => [];
  problems: readonly string[] = [];
  readImported: () => readonly Eid[] = () => [];
  imported: readonly Eid[] = [];
  private readonly addresses = new Map<string, { readonly ip: Ip; readonly failure?: ListenFailure }>();
  private readonly watchers: (() => void)[] = [];
  /** The `rloc` of a reload that is being prepared. */
  private next: readonly RlocSetting[] = [];
  private last: Promise<unknown> = Promise.resolve();
  private timer: { readonly handle: NodeJS.Timeout; readonly time: number } | undefined;
  private lastPass = { end: 0, duration: 0 };
  private reported = "";
  private defaultRouteChanged = false;
  private closed = false;

  constructor(
    private readonly source: LinkSource,
    private settings: readonly RlocSetting[],
    private readonly onError: (error: unknown) => void,
  ) {}

  /** Every address that `rloc` asked for at the last pass, whether or not the node listens on it. */
  private get known(): Ip[] {
    return [...this.addresses.values()].map(({ ip }) => ip);
  }

  /** Most preferred first. */
  get listening(): Ip[] {
    const { known } = this;
    const preferred = this.settings.flatMap((setting) => addressesOf(setting, this.links, known));
    return distinctIps([...preferred, ...known]).filter((ip) => !this.cannotListen(ip));
  }

  cannotListen(address: Ip): ListenFailure | undefined {
    return (this.addresses.get(ipKey(address)) ?? { failure: ABSENT }).failure;
  }

  watch(changed: () => void): void {
    this.watchers.push(changed);
  }

  /** Steps 1 and 2. An RLOC that is there and cannot be used is an error, and one that is absent is not. */
  async open(loaded: Loaded): Promise<void> {
    await this.inTurn(() => this.listen());
    this.reportFailures(loaded, []);
  }

  /** From now on every change of the machine leads to a pass. */
  start(): void {
    this.problems = this.reconcile(this.listening);
    this.updateImported();
    this.reported = this.describe();
    this.source.watch(({ defaultRoute, urgent }) => {
      this.defaultRouteChanged ||= defaultRoute;
      this.schedule(SETTLE, urgent);
    });
    this.schedule(RETRY);
  }

  async prepare(loaded: Loaded): Promise<Prepared> {
    const { rlocs } = loaded.config;
    const { known } = this;
    const usable = (settings: readonly RlocSetting[]): boolean =>
      rlocsInUse(findRlocs(settings, this, known)).length > 0;
    this.next = rlocs;
    await this.inTurn(() => this.listen());
    this.reportFailures(loaded, known);
    if (usable(this.settings) && !usable(rlocs) && !loaded.source.hasErrorAt(["rloc"])) {
      const [first] = findRlocs(rlocs, this);
      loaded.source.error(
        first?.setting.path ?? ["rloc"],
        `${first?.problem}, so the node would have no RLOC; correct it`,
      );
    }
    // A new RLOC needs its rules before the node first sends from it.
    this.reconcile(this.listening);
    const finish = (settings: readonly RlocSetting[]): void => {
      this.settings = settings;
      this.next = [];
      this.schedule(0, true);
    };
    return {
      commit: () => {
        finish(rlocs);
        this.problems = this.reconcile(this.listening);
      },
      abandon: () => finish(this.settings),
    };
  }

  async close(): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    clearTimeout(this.timer?.handle);
    await this.last;
    this.source.close();
  }

  private reportFailures({ config, source }: Loaded, ignored: readonly Ip[]): void {
    for (const { setting, address, state, problem } of findRlocs(config.rlocs, this, this.listening))
      if (address && problem && state === "failed" && !includesIp(ignored, address))
        source.error(setting.path, problem);
  }

  private inTurn(work: () => Promise<void>): Promise<void> {
    const result = this.last.then(work);
    this.last = result.catch(() => undefined);
    return result;
  }

  private schedule(delay: number, urgent = false): void {
    const pause = this.lastPass.duration / MAX_SHARE;
    const time = Math.max(
      performance.now() + delay,
      this.lastPass.end + (urgent ? Math.min(pause, MAX_URGENT_PAUSE) : pause),
    );
    if (this.closed || (this.timer && this.timer.time <= time)) return;
    clearTimeout(this.timer?.handle);
    const run = (): void => {
      this.timer = undefined;
      this.inTurn(() => this.pass()).catch((error: unknown) => {
        this.onError(error);
        this.schedule(RETRY);
      });
    };
    this.timer = { time, handle: setTimeout(run, time - performance.now()) };
  }

  private async pass(): Promise<void> {
    if (this.closed) return;
    const start = process.cpuUsage();
    await this.listen();
    this.problems = this.reconcile(this.listening);
    const importsChanged = this.updateImported();
    const { user, system } = process.cpuUsage(start);
    this.lastPass = { end: performance.now(), duration: (user + system) / 1000 };
    const state = this.describe();
    const changed = state !== this.reported || importsChanged || this.defaultRouteChanged;
    this.reported = state;
    this.defaultRouteChanged = false;
    // The kernel drops a link's IPv4 routes without a message, and may do so just after this pass has read them.
    const failed = [...this.addresses.values()].some(({ failure }) => failure?.kind === "failed");
    if (changed || failed || this.problems.length > 0) this.schedule(RETRY);
    if (changed) for (const watcher of this.watchers) watcher();
  }

  /** Returns whether they have changed. */
  private updateImported(): boolean {
    const imported = this.readImported();
    const same =
      imported.length === this.imported.length &&
      imported.every((prefix, index) => sameEid(prefix, this.imported[index] ?? prefix));
    if (!same) this.imported = imported;
    return !same;
  }

  private describe(): string {
    const links = this.links.map(({ name, index, working, addresses }) => [
      name,
      index,
      working,
      addresses.map(({ ip, state }) => [ipKey(ip), state]),
    ]);
    return JSON.stringify([links, [...this.addresses].map(([key, { failure }]) => [key, failure])]);
  }

  private async listen(): Promise<void> {
    const links = this.source.read();
    const { known } = this;
    const wanted = distinctIps(
      [...this.settings, ...this.next].flatMap((setting) => addressesOf(setting, links, known)),
    );
    for (const ip of known.filter((each) => !includesIp(wanted, each))) {
      await this.closeOn(ip);
      this.addresses.delete(ipKey(ip));
    }
    for (const ip of wanted) {
      const isLocal = await this.source.isLocal(ip);
      if (isLocal && !this.cannotListen(ip)) continue;
      const failure = isLocal ? await this.openOn(ip) : ABSENT;
      if (failure) await this.closeOn(ip);
      this.addresses.set(ipKey(ip), failure ? { ip, failure } : { ip });
    }
    this.links = links;
  }

  private async openOn(ip: Ip): Promise<ListenFailure | undefined> {
    try {
      for (const listener of this.listeners) await listener.open(ip);
      return undefined;
    } catch (error) {
      return errorCode(error) === "EADDRNOTAVAIL" ? ABSENT : { kind: "failed", cause: errorMessage(error) };
    }
  }

  private async closeOn(ip: Ip): Promise<void> {
    for (const listener of this.listeners) await listener.close(ip);
  }
}
