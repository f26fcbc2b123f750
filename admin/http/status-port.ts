import { isDeepStrictEqual } from "node:util";
import type { Loaded } from "../../config/load.ts";
import type { Prepared, Reloadable } from "../../config/reloadable.ts";
import { errorMessage } from "../../host/errors.ts";
import type { Listener } from "../../host/system/http-listener.ts";
import type { LispNode } from "../../node/node.ts";
import type { Endpoint } from "../../wire/ip.ts";

/**
 * Opens, moves or closes the HTTP status listener to match the `http` key. The listener's code is imported
 * only if that key is set.
 */
export class StatusPort implements Reloadable {
  private endpoint: Endpoint | undefined;
  private listener: Listener | undefined;

  constructor(private readonly current: () => LispNode | undefined) {}

  /**
   * Listens on the new address, and keeps the old listener until `commit`. A failure to listen is reported as
   * a configuration error at `http`.
   */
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
