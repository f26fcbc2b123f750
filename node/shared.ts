import type { Config } from "../config/config.ts";
import { Rotation } from "../decent/rotation.ts";
import type { Context, Timing } from "../host/context.ts";
import type { Host } from "../host/host.ts";
import { Duplicates } from "../mapserver/duplicates.ts";
import { MoveNotices } from "../mapserver/moves.ts";
import { Notifier } from "../mapserver/notifier.ts";
import { ReplayGuard } from "../mapserver/replay-guard.ts";
import { Outcasts } from "../peer/deny-list.ts";
import { Throttle } from "../peer/throttle.ts";
import { AnsweredItrs } from "../resolver/answered-itrs.ts";
import { Forwarder } from "../resolver/forwarder.ts";
import { LoopGuard } from "../resolver/loop-guard.ts";
import { formatEid } from "../wire/eid-text.ts";
import { formatIp } from "../wire/ip.ts";
import { XtrIdentity } from "../xtr/identity.ts";
import { Requester } from "../xtr/itr/requester.ts";

/** Enough to know a router by. */
const MAX_SAVED_EIDS = 16;

/** What belongs to the node and not to one of its mapping systems. */
export class Shared {
  readonly outcasts = new Outcasts();
  readonly timing: Timing;
  readonly throttle: Throttle;
  readonly replays: ReplayGuard;
  readonly duplicates: Duplicates;
  readonly identity: XtrIdentity;
  readonly requester: Requester;
  readonly rotation: Rotation;
  readonly forwarder: Forwarder;
  readonly loops: LoopGuard;
  readonly answered: AnsweredItrs;
  readonly notifier: Notifier;
  readonly moveNotices: MoveNotices;

  constructor(
    readonly host: Host,
    /** Replaced by a reload. */
    public config: Config,
    readonly context: Context,
  ) {
    const current = (): Config => this.config;
    this.timing = {
      get interval(): number {
        return current().registerInterval;
      },
      get timeout(): number {
        return current().registrationTimeout;
      },
    };
    this.replays = new ReplayGuard(host.disk, host.clock);
    this.duplicates = new Duplicates(host.clock, this.timing);
    this.identity = new XtrIdentity(host, {
      rlocs: context.network.rlocs.map(formatIp),
      eids: [config.system, ...config.layers]
        .flatMap(({ eids }) => eids.slice(0, MAX_SAVED_EIDS))
        .map(({ eid }) => formatEid(eid)),
    });
    this.requester = new Requester(context, () => this.config.lispSec);
    this.throttle = new Throttle(context, () => this.config.limits);
    this.rotation = new Rotation(host.clock);
    this.forwarder = new Forwarder(context, this.requester, this.rotation, this.throttle);
    this.loops = new LoopGuard(host.clock);
    this.answered = new AnsweredItrs(context, host.disk, this.throttle);
    this.notifier = new Notifier(context, this.throttle);
    this.moveNotices = new MoveNotices(
      context,
      this.replays,
      this.notifier,
      config.system.directory.mode === "pull",
    );
  }
}
