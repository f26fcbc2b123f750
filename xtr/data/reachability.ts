import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import type { Tunnels } from "../../host/tunnels.ts";
import type { Path } from "../../peer/path.ts";
import type { Eid } from "../../wire/eid.ts";
import { formatIp, type Ip, ipKey } from "../../wire/ip.ts";
import type { Question, Requester } from "../itr/requester.ts";

/** A locator is probed for this long after traffic last needed it. */
const IDLE = 60_000;
const MAX_PROBED = 4096;
/** How long a path MTU from the kernel is cached. */
const MTU_LIFETIME = 10_000;
const ASSUMED_MTU = 1500;

export interface ProbeOptions {
  /** Milliseconds between probes, and to wait for each. */
  readonly interval: number;
  readonly timeout: number;
  /** Unanswered probes in a row that take a path down. */
  readonly tries: number;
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
    private readonly context: Pick<Context, "clock" | "random" | "peers" | "log">,
    private readonly requester: Pick<Requester, "probe">,
    private readonly tunnels: Pick<Tunnels, "pathMtu">,
    private readonly options: ProbeOptions | undefined,
  ) {}

  /** Notes that traffic for `eid` needs this locator, and starts to probe it. */
  need(address: Ip, eid: Eid): RemoteRloc {
    const { clock, peers } = this.context;
    const paths = peers.track(address);
    const known = this.rlocs.get(ipKey(address));
    if (known?.paths === paths) {
      known.eid = eid;
      known.neededAt = clock.now();
      return known;
    }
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
    // If a control message on this path went unanswered, traffic avoids it until a probe is answered.
    if (path.outcome === "unanswered") path.state = "down";
    const scheduleNextProbe = (): void => {
      question?.close();
      question = undefined;
      misses = 0;
      alarm.cancel();
      alarm.by(sentAt + interval * (1 - random.u32() / 2 ** 32 / 10));
    };
    const answered = (): void => {
      path.rtt = clock.now() - sentAt;
      this.mark(path, "up");
      scheduleNextProbe();
    };
    const alarm: Alarm = clock.alarm(() => {
      if (question && ++misses >= tries) {
        this.mark(path, "down");
        scheduleNextProbe();
      } else if (clock.now() - rloc.neededAt > IDLE || this.rlocs.get(ipKey(rloc.address)) !== rloc) {
        question?.close();
        this.release(rloc);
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

  /** Stops probing a locator, and resets the state of its paths, which would otherwise go out of date. */
  private release(rloc: RemoteRloc): void {
    if (this.rlocs.get(ipKey(rloc.address)) !== rloc) return;
    this.rlocs.delete(ipKey(rloc.address));
    for (const path of rloc.paths) path.state = "unprobed";
  }

  private mark(path: Path, state: "up" | "down"): void {
    const fields = { locator: formatIp(path.to), from: formatIp(path.from) };
    if (state === "down" && path.state !== "down")
      this.context.log.warn(fields, "a locator does not answer RLOC-probes");
    if (state === "up" && path.state === "down") this.context.log.info(fields, "a locator answers again");
    path.state = state;
    if (state === "up") this.context.peers.answered(path);
    else this.context.peers.unanswered(path);
  }
}
