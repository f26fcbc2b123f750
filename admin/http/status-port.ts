import { isDeepStrictEqual } from "node:util";
import type { Loaded } from "../../config/load.ts";
import type { Prepared, Reloadable } from "../../config/reloadable.ts";
import { errorMessage } from "../../host/errors.ts";
import type { Listener } from "../../host/system/http-listener.ts";
import type { LispNode } from "../../node/node.ts";
import type { Endpoint } from "../../wire/ip.ts";

/** Keeps the status listener where the `http` key says. Its code is loaded only where there is one. */
export class StatusPort implements Reloadable {
  private endpoint: Endpoint | undefined;
  private listener: Listener | undefined;

  constructor(private readonly current: () => LispNode | undefined) {}

  /** Opens the new address beside the old one. What the machine refuses is reported as an error in the file. */
  async prepare({ config: { http }, source }: Loaded): Promise<Prepared> {
    if (isDeepStrictEqual(http, this.endpoint)) return { commit: () => undefined };
    const refuse = (error: unknown): undefined => void source.error(["http"], errorMessage(error));
    const opened =
      http && (await (await import("./status.ts")).serveStatus(http, this.current).catch(refuse));
    return {
      commit: () => {
        void this.listener?.close();
        [this.endpoint, this.listener] = [http, opened];
      },
      abandon: () => void opened?.close(),
    };
  }

  async close(): Promise<void> {
    await this.listener?.close();
  }
}
