import { setTimeout as sleep } from "node:timers/promises";
import type { ReshardView } from "../../decent/dncp/resharder.ts";
import { askAll } from "../client.ts";
import { type ConfigOption, type JsonOption, print, printEither } from "../output.ts";

const POLL = 100;
/**
 * Milliseconds to wait for the first phase, "check", before aborting the change. Aborting is safe then,
 * because no member has changed anything yet.
 */
const CHECK_LIMIT = 10_000;

interface ReshardOptions extends ConfigOption, JsonOption {
  readonly modulus?: number;
  readonly abort?: boolean;
  readonly wait: boolean;
}

function describe({ from, to, phase, ready, members, waiting: [first] }: ReshardView): string {
  return `${from} to ${to}: ${phase}, ${ready} of ${members} ready${first && phase !== "done" ? `; waiting for ${first}` : ""}`;
}

export async function reshard(options: ReshardOptions): Promise<void> {
  const { config, modulus, abort } = options;
  const ask = async (request: object): Promise<ReshardView | undefined> =>
    (await askAll<ReshardView>(config, { command: "reshard", ...request }))[0];
  const begun = await ask({ modulus, abort });
  if (!begun) return options.json ? undefined : print("The modulus has never been changed.");
  const deadline = performance.now() + CHECK_LIMIT;
  let shown = "";
  for (let view = begun; ; view = (await ask({})) ?? view) {
    if (view.to !== begun.to)
      throw new Error(
        `this change was aborted or lost to another; the members are going to modulus ${view.to}`,
      );
    const line = describe(view);
    if (line !== shown) await printEither(options, view, () => [line]);
    shown = line;
    if (!(options.wait && (modulus || abort)) || (view.phase === "done" && view.ready === view.members))
      return;
    if (view.phase === "check" && performance.now() > deadline) {
      await ask({ abort: true });
      throw new Error(
        `the modulus stays ${view.from}, because of ${view.waiting[0]}; "zone --modulus ${view.to}" prints the DNS records`,
      );
    }
    await sleep(POLL);
  }
}
