/**
 * Finds out whether one path works. A round is a probe that is tried until it is answered, or until the path is
 * given up. There is one in each `interval`, and one soon after packets have gone out and none has come back.
 *
 * The first probe is a plain one. If the reply offers data probes, only those count from then on. A plain one still
 * goes with each repeated try, which shows if the router no longer offers them, or if only port 4341 is blocked.
 */

import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import type { Path } from "../../peer/path.ts";
import type { Eid } from "../../wire/eid.ts";
import { formatIp } from "../../wire/ip.ts";
import type { Probe, Probes } from "./probes.ts";

/** How long packets may go out with none coming back before a round begins. */
const SILENCE = 500;
/** The least time from one round to the next. It keeps plain probes within the limit of RFC 9301 §5.3. */
const MIN_INTERVAL = 1000;
const MIN_QUICK_TIMEOUT = 400;
const RTTS_PER_TIMEOUT = 4;

export interface ProbeOptions {
  /** Milliseconds between probes, and to wait for each. */
  readonly interval: number;
  readonly timeout: number;
  /** Unanswered probes in a row that take a path down. */
  readonly tries: number;
}

export interface ProberParts {
  readonly probes: Probes;
  readonly options: ProbeOptions;
  readonly eid: () => Eid;
  /** Asked before each try. */
  readonly isNeeded: () => boolean;
  /** A path that carries traffic has missed a probe, so the others may be needed soon. */
  readonly inDoubt: () => void;
}

interface Round {
  readonly plain: Probe;
  readonly data: Probe;
  /** Traffic may be getting lost, so the tries follow each other quickly. */
  urgent: boolean;
  tries: number;
  plainAnswered: boolean;
  /** When the last try was sent. */
  sentAt: number;
  /** It has ended. After a failure its probes stay open, so that a late answer brings the path up again. */
  ended: boolean;
}

/** How long to wait for a data probe when it matters. */
export function quickTimeout({ rtt }: Path, { timeout }: ProbeOptions): number {
  return Math.min(timeout, Math.max(RTTS_PER_TIMEOUT * (rtt ?? timeout), MIN_QUICK_TIMEOUT));
}

export class PathProber {
  private readonly alarm: Alarm;
  private round: Round | undefined;
  private startedAt = Number.NEGATIVE_INFINITY;
  private regularAt = 0;
  private hurried = false;

  constructor(
    private readonly context: Pick<Context, "clock" | "random" | "peers" | "log">,
    private readonly path: Path,
    private readonly parts: ProberParts,
  ) {
    // If a control message on this path went unanswered, traffic avoids it until a probe is answered.
    if (path.outcome === "unanswered") path.state = "down";
    this.alarm = context.clock.alarm(() => this.run());
    this.alarm.by(0);
  }

  /** `path.silentSince` has just been set. */
  onSilence(now: number): void {
    this.alarm.by(now + SILENCE);
  }

  /** There is reason to doubt the path, so an urgent round begins as soon as one may. */
  hurry(): void {
    this.hurried = true;
    this.alarm.by(0);
  }

  stop(): void {
    this.alarm.cancel();
    this.closeRound();
    Object.assign(this.path, { state: "unprobed", dataBlocked: false, silentSince: undefined });
  }

  private get silentAt(): number {
    return (this.path.silentSince ?? Number.POSITIVE_INFINITY) + SILENCE;
  }

  private run(): void {
    const { path, round, parts } = this;
    const now = this.context.clock.now();
    const urgentAt = this.hurried ? 0 : this.silentAt;
    if (round && !round.ended) {
      round.urgent ||= now >= urgentAt;
      const due =
        round.sentAt +
        (round.urgent && path.dataProbes ? quickTimeout(path, parts.options) : parts.options.timeout);
      if (now < due) this.alarm.by(round.urgent ? due : Math.min(due, urgentAt));
      else if (parts.isNeeded()) this.missed(round);
      return;
    }
    const due = Math.min(this.regularAt, Math.max(urgentAt, this.startedAt + MIN_INTERVAL));
    if (now < due) this.alarm.by(due);
    else if (parts.isNeeded()) this.begin(now >= urgentAt);
  }

  private begin(urgent: boolean): void {
    const { probes, eid } = this.parts;
    this.closeRound();
    const round: Round = {
      plain: probes.open(this.path, eid, (offered) => this.onPlainAnswer(round, offered)),
      data: probes.open(this.path, eid, () => this.end(round, "up")),
      urgent,
      tries: 0,
      plainAnswered: false,
      sentAt: 0,
      ended: false,
    };
    this.round = round;
    this.startedAt = this.context.clock.now();
    this.send(round);
  }

  private send(round: Round): void {
    const { path } = this;
    round.sentAt = this.context.clock.now();
    if (path.dataProbes) round.data.sendAsData({ hearsNothing: round.sentAt >= this.silentAt });
    if (!round.plainAnswered && (!path.dataProbes || round.tries > 0)) round.plain.sendPlain();
    round.tries++;
    this.alarm.by(0);
  }

  private missed(round: Round): void {
    this.path.traffic.noteProbe(false);
    if (
      round.urgent &&
      round.tries === 1 &&
      this.path.state !== "down" &&
      this.path.silentSince !== undefined
    )
      this.parts.inDoubt();
    if (round.tries < this.parts.options.tries) this.send(round);
    else this.end(round, "down");
  }

  private onPlainAnswer(round: Round, hasTunnel: boolean | undefined): void {
    const { path } = this;
    const offered = hasTunnel === true;
    path.noTunnel = hasTunnel === false;
    const isNew = offered && !path.dataProbes;
    path.dataProbes = offered;
    round.plainAnswered = true;
    if (!offered) this.end(round, "up");
    if (!isNew) return;
    path.rtt = this.context.clock.now() - round.sentAt;
    Object.assign(round, { tries: 0, ended: false });
    this.send(round);
  }

  private end(round: Round, state: "up" | "down"): void {
    const { path } = this;
    const { clock, random, log, peers } = this.context;
    const now = clock.now();
    const fields = { locator: formatIp(path.to), from: formatIp(path.from) };
    path.dataBlocked = state === "down" && round.plainAnswered;
    if (state === "down" && path.state !== "down")
      log.warn(
        fields,
        path.dataBlocked
          ? "a locator answers on port 4342, and not on port 4341"
          : "a locator does not answer RLOC-probes",
      );
    if (state === "up" && path.state === "down") log.info(fields, "a locator answers again");
    if (state === "up") path.rtt = now - round.sentAt;
    if (state === "up") path.traffic.noteProbe(true);
    if (state === "up") this.closeRound();
    round.ended = true;
    path.state = state;
    path.probedAt = now;
    path.silentSince = undefined;
    this.hurried = false;
    this.regularAt = round.sentAt + this.parts.options.interval * (1 - random.u32() / 2 ** 32 / 10);
    this.alarm.by(0);
    if (state === "up") peers.answered(path);
    else peers.unanswered(path);
  }

  private closeRound(): void {
    this.round?.plain.close();
    this.round?.data.close();
    this.round = undefined;
  }
}
