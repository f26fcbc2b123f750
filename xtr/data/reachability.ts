import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import type { Tunnels } from "../../host/tunnels.ts";
import type { Eid } from "../../wire/eid.ts";
import { formatIp, type Ip, ipKey } from "../../wire/ip.ts";
import type { Question, Requester } from "../requester.ts";

/** A locator is probed for this long after traffic last needed it. */
const IDLE = 60_000;
const MAX_PROBED = 4096;
/** How long the kernel's word on a path's MTU is taken. */
const MTU_LIFETIME = 10_000;
const ASSUMED_MTU = 1500;

export interface ProbeOptions {
  /** Milliseconds between probes, and to wait for each. */
  readonly interval: number;
  readonly timeout: number;
  /** Unanswered probes in a row that take a path down. */
  readonly tries: number;
}

/** The way from one of this router's RLOCs to a remote one. Either end may be what fails. */
export interface Path {
  readonly from: Ip;
  readonly to: Ip;
  state: "unprobed" | "up" | "down";
  rtt: number | undefined;
  mtu: number;
  mtuUntil: number;
}

export interface RemoteRloc {
  readonly address: Ip;
  readonly paths: readonly Path[];
  /** An EID that it has served lately, to name in probes. */
  eid: Eid;
  neededAt: number;
}

/** The first path that works, or else the first. Undefined where this router has no RLOC in the family. */
export function bestPath({ paths }: RemoteRloc): Path | undefined {
  for (const path of paths) if (path.state !== "down") return path;
  return paths[0];
}

/** What is known of the locators in use: whether they answer RLOC-probes (RFC 9301 §7.1), and their MTU. */
export class Reachability {
  private readonly rlocs = new Map<string, RemoteRloc>();

  constructor(
    private readonly context: Pick<Context, "clock" | "random" | "network" | "log">,
    private readonly requester: Pick<Requester, "probe">,
    private readonly tunnels: Pick<Tunnels, "pathMtu">,
    private readonly options: ProbeOptions | undefined,
  ) {}

  /** Notes that traffic for `eid` needs this locator, and starts to probe it. */
  need(address: Ip, eid: Eid): RemoteRloc {
    const { clock, network } = this.context;
    const known = this.rlocs.get(ipKey(address));
    if (known) {
      known.eid = eid;
      known.neededAt = clock.now();
      return known;
    }
    const paths = network
      .sourcesFor(address)
      .map((from): Path => ({ from, to: address, state: "unprobed", rtt: undefined, mtu: 0, mtuUntil: 0 }));
    const rloc = { address, paths, eid, neededAt: clock.now() };
    if (this.options && paths.length > 0 && this.rlocs.size < MAX_PROBED) {
      this.rlocs.set(ipKey(address), rloc);
      for (const path of paths) this.keepProbing(rloc, path, this.options);
    }
    return rloc;
  }

  mtuOf(path: Path, now: number): number {
    if (now >= path.mtuUntil) {
      path.mtu = this.tunnels.pathMtu(path.from, path.to) ?? ASSUMED_MTU;
      path.mtuUntil = now + MTU_LIFETIME;
    }
    return path.mtu;
  }

  private keepProbing(rloc: RemoteRloc, path: Path, { interval, timeout, tries }: ProbeOptions): void {
    const { clock, random } = this.context;
    let question: Question | undefined;
    let misses = 0;
    let sentAt = 0;
    const rest = (): void => {
      question?.close();
      question = undefined;
      misses = 0;
      alarm.cancel();
      alarm.by(sentAt + interval * (1 - random.u32() / 2 ** 32 / 10));
    };
    const answered = (): void => {
      path.rtt = clock.now() - sentAt;
      this.mark(path, "up");
      rest();
    };
    const alarm: Alarm = clock.alarm(() => {
      if (question && ++misses >= tries) {
        this.mark(path, "down");
        rest();
      } else if (clock.now() - rloc.neededAt > IDLE || this.rlocs.get(ipKey(rloc.address)) !== rloc) {
        question?.close();
        if (this.rlocs.get(ipKey(rloc.address)) === rloc) this.rlocs.delete(ipKey(rloc.address));
      } else {
        // Tries share a nonce, so that a slow path's answer to the first still counts.
        question ??= this.requester.probe(() => rloc.eid, answered);
        sentAt = clock.now();
        question.send(path.to, path.from);
        alarm.by(sentAt + timeout);
      }
    });
    alarm.by(0);
  }

  private mark(path: Path, state: "up" | "down"): void {
    const fields = { locator: formatIp(path.to), from: formatIp(path.from) };
    if (state === "down" && path.state !== "down")
      this.context.log.warn(fields, "a locator does not answer RLOC-probes");
    if (state === "up" && path.state === "down") this.context.log.info(fields, "a locator answers again");
    path.state = state;
  }
}
