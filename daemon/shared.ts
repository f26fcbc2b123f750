import type { Config } from "../config/config.ts";
import { Rotation } from "../decent/rotation.ts";
import type { Context, Timing } from "../host/context.ts";
import type { Host } from "../host/host.ts";
import { MoveNotices } from "../mapserver/moves.ts";
import { Notifier } from "../mapserver/notifier.ts";
import { ReplayGuard } from "../mapserver/replay-guard.ts";
import { Forwarder } from "../resolver/forwarder.ts";
import { LoopGuard } from "../resolver/loop-guard.ts";
import { XtrIdentity } from "../xtr/identity.ts";
import { Requester } from "../xtr/requester.ts";
import { Outcasts } from "./outcasts.ts";
import { Throttle } from "./throttle.ts";

/** What belongs to the node and not to one of its mapping systems. */
export class Shared {
  readonly outcasts = new Outcasts();
  readonly timing: Timing;
  readonly throttle: Throttle;
  readonly replays: ReplayGuard;
  readonly identity: XtrIdentity;
  readonly requester: Requester;
  readonly rotation: Rotation;
  readonly forwarder: Forwarder;
  readonly loops: LoopGuard;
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
    this.identity = new XtrIdentity(host);
    this.requester = new Requester(context, () => this.config.lispSec);
    this.throttle = new Throttle(context, () => this.config.limits);
    this.rotation = new Rotation(host.clock);
    this.forwarder = new Forwarder(context, this.requester, this.rotation, this.throttle);
    this.loops = new LoopGuard(host.clock);
    this.notifier = new Notifier(context, this.throttle);
    this.moveNotices = new MoveNotices(
      host.random,
      this.replays,
      this.notifier,
      config.system.directory.mode === "pull",
    );
  }
}
