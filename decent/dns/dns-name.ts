import type { Alarm, Clock, Disk, Log } from "../../host/host.ts";
import { compareBytes } from "../../wire/bytes.ts";
import { formatIp, type Ip, ipKey, isAddressList, parseIp } from "../../wire/ip.ts";
import type { AddressType, DnsClient, DnsResult } from "./dns-client.ts";

const TYPES: readonly AddressType[] = ["A", "AAAA"];
const MIN_REFRESH = 1000;
const MAX_RETRY = 30_000;
const MAX_ADDRESSES = 256;

export interface DnsNameOptions {
  readonly name: string;
  /** The longest time between lookups, whatever the TTL, in milliseconds (RFC 9962 §5.4). */
  readonly refresh: number;
  /** Called after every lookup. */
  readonly onResult: (changed: boolean) => void;
}

/** The state file that has a name's last good answer. */
export function addressFile(name: string): string {
  return `dns-${name.slice(0, 200)}`;
}

/** The addresses of one DNS name, kept fresh. While DNS fails, the last good answer stands. */
export class DnsName {
  addresses: readonly Ip[] = [];
  /** Why the last lookup failed or gave nothing. */
  problem: string | undefined = "not looked up yet";
  /** Whether a lookup has ended, well or not. */
  tried = false;
  /** Whether one is under way. */
  busy = false;
  /** Milliseconds from the last lookup to the next. */
  interval = MIN_REFRESH;
  /** The last good answer of an earlier run, for a start during an outage. */
  private readonly saved: readonly Ip[];
  private readonly known: Record<AddressType, readonly Ip[]> = { A: [], AAAA: [] };
  private readonly alarm: Alarm;
  private retry = MIN_REFRESH;
  private written: string;
  private stopped = false;

  constructor(
    private readonly context: { readonly clock: Clock; readonly log: Log; readonly disk: Disk },
    private readonly client: DnsClient,
    private readonly options: DnsNameOptions,
  ) {
    this.alarm = context.clock.alarm(() => this.lookUp());
    this.saved = (context.disk.read(this.file, isAddressList) ?? []).map(parseIp);
    this.written = this.saved.map(formatIp).join();
  }

  get name(): string {
    return this.options.name;
  }

  start(delay = 0): void {
    if (!this.stopped) this.alarm.by(this.context.clock.now() + delay);
  }

  retrySoon(delay: number): void {
    this.retry = MIN_REFRESH;
    if (!this.busy) this.start(delay);
  }

  stop(): void {
    this.stopped = true;
    this.client.failing.delete(this);
    this.alarm.cancel();
  }

  private get file(): string {
    return addressFile(this.name);
  }

  private lookUp(): void {
    const results: DnsResult[] = [];
    this.busy = true;
    for (const type of TYPES) {
      this.client.resolve(this.name, type, (result) => {
        const saved = this.tried
          ? undefined
          : this.saved.filter((ip) => (ip.length === 4) === (type === "A"));
        const addresses = "addresses" in result ? result.addresses : saved;
        // Each address family is used as soon as it is answered, in case the server drops queries for the
        // other.
        const changed = addresses !== undefined && this.accept(type, addresses);
        if (results.push(result) === TYPES.length) this.finish(results);
        this.options.onResult(changed);
      });
    }
  }

  private accept(type: AddressType, addresses: readonly Ip[]): boolean {
    const before = this.addresses.map(formatIp).join(" ");
    const distinct = new Map(addresses.map((ip) => [ipKey(ip), ip]));
    this.known[type] = [...distinct.values()].sort(compareBytes).slice(0, MAX_ADDRESSES);
    this.addresses = [...this.known.A, ...this.known.AAAA];
    const after = this.addresses.map(formatIp).join(" ");
    if (after !== before) this.context.log.info({ name: this.name, addresses: after }, "DNS records changed");
    return after !== before;
  }

  private finish(results: readonly DnsResult[]): void {
    const answers = results.filter((result) => "addresses" in result);
    const failure = results.find((result) => "failure" in result)?.failure;
    const absence = answers.some((answer) => answer.nameExists)
      ? "no A or AAAA record"
      : "no such name (NXDOMAIN)";
    const problem = failure ?? (this.addresses.length === 0 ? absence : undefined);
    if (problem && (problem !== this.problem || !this.tried)) {
      this.context.log.warn({ name: this.name, kept: this.addresses.length }, `DNS: ${problem}`);
    }
    if (failure && !this.stopped) this.client.failing.add(this);
    else this.client.failing.delete(this);
    this.problem = problem;
    this.tried = true;
    this.busy = false;
    const texts = this.addresses.map(formatIp);
    if (texts.join() !== this.written) this.context.disk.write(this.file, () => texts);
    this.written = texts.join();
    const ttls = answers.map(({ ttl }) => (ttl ?? Number.POSITIVE_INFINITY) * 1000);
    const wait = Math.min(problem ? this.retry : Number.POSITIVE_INFINITY, ...ttls);
    this.retry = problem ? Math.min(this.retry * 2, MAX_RETRY) : MIN_REFRESH;
    this.interval = Math.max(Math.min(wait, this.options.refresh), MIN_REFRESH);
    this.start(this.interval);
  }
}
