/** Implements the library's `LispNode` on top of a daemon, with the same requests as the command line. */
import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { handleRequest, type LigResult, type Request } from "../admin/requests.ts";
import type { Daemon } from "../daemon/daemon.ts";
import type { MappingSystem } from "../node/mapping-system.ts";
import { parseEid } from "../wire/eid-text.ts";
import { DEFAULT_TTL } from "../xtr/etr/local-eid.ts";
import { Confirmations } from "./confirmations.ts";
import { toMapping } from "./mapping.ts";
import type { LispNode, Mapping } from "./types.ts";

const DEFAULT_TIMEOUT = 10_000;
const MAX_TTL = 0x7fffffff;

type OptionsOf<Method extends keyof LispNode> = NonNullable<Parameters<LispNode[Method]>[1]>;

/** Checks a type at run time, for callers in plain JavaScript. */
function expectType(name: string, value: unknown, type: "string" | "boolean"): void {
  if (typeof value !== type) throw new TypeError(`${name} takes a ${type}, not ${typeof value}`);
}

class RunningNode {
  private readonly confirmations = new Map<MappingSystem, Confirmations>();
  private readonly pending = new Set<(error: Error) => void>();
  private stopped: Promise<void> | undefined;

  constructor(private readonly daemon: Daemon) {}

  async lookup(eid: string, { refresh = false, layer }: OptionsOf<"lookup">): Promise<Mapping[]> {
    expectType("refresh", refresh, "boolean");
    const rows = (await this.ask({ command: "lig", eid, refresh, layer })) as LigResult[];
    return rows.flatMap(({ records }) => records.map(toMapping));
  }

  async register(text: string, options: OptionsOf<"register">): Promise<string[]> {
    const { ttl = DEFAULT_TTL, timeout = DEFAULT_TIMEOUT, layer } = options;
    if (!Number.isInteger(ttl) || ttl < 1 || ttl > MAX_TTL)
      throw new RangeError(`ttl takes whole minutes from 1 to ${MAX_TTL}, not ${ttl}`);
    if (typeof timeout !== "number" || !(timeout >= 0))
      throw new RangeError(`timeout takes milliseconds from 0 up, not ${timeout}`);
    const eid = parseEid(text);
    const { systems } = this.daemon.node;
    const system =
      layer === undefined ? systems.only(eid, ({ sites }) => sites.ownerOf(eid)) : systems.named(layer);
    await this.ask({ command: "add", eids: [text], ttl, proxyReply: true, merge: false, layer });
    // Let the registrar run first. Until it has, it still lists the state of any earlier registration of this
    // EID.
    await yieldToEventLoop();
    return this.confirmationsOf(system).wait(eid, timeout);
  }

  async withdraw(eid: string, { layer }: OptionsOf<"withdraw">): Promise<void> {
    await this.ask({ command: "remove", eids: [eid], layer });
  }

  stop(): Promise<void> {
    for (const reject of this.pending) reject(new Error("the node was stopped"));
    this.pending.clear();
    this.stopped ??= this.daemon.stop();
    return this.stopped;
  }

  /**
   * Runs one call of the public API, and tracks it so that `stop` can reject it. A stopped node's timers
   * never fire, so the call would otherwise wait for ever.
   */
  call<Result>(
    eid: string,
    options: { readonly layer?: string },
    work: () => Promise<Result>,
  ): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (this.stopped) throw new Error("the node was stopped");
      expectType("eid", eid, "string");
      if (options.layer !== undefined) expectType("layer", options.layer, "string");
      this.pending.add(reject);
      void work()
        .then(resolve, reject)
        .then(() => this.pending.delete(reject));
    });
  }

  private async ask(request: Request): Promise<object[]> {
    return [...(await handleRequest(this.daemon.node, request))];
  }

  private confirmationsOf(system: MappingSystem): Confirmations {
    const found =
      this.confirmations.get(system) ?? new Confirmations(this.daemon.node.context.clock, system.registrar);
    this.confirmations.set(system, found);
    return found;
  }
}

/** Returns a plain object with only the public methods, so that callers cannot reach the internals. */
export function publicNode(daemon: Daemon): LispNode {
  const node = new RunningNode(daemon);
  return {
    lookup: (eid, options = {}) => node.call(eid, options, () => node.lookup(eid, options)),
    register: (eid, options = {}) => node.call(eid, options, () => node.register(eid, options)),
    withdraw: (eid, options = {}) => node.call(eid, options, () => node.withdraw(eid, options)),
    stop: () => node.stop(),
  };
}
