import type { Endpoint } from "../../wire/ip.ts";
import type { LispNode } from "../node.ts";
import { type Listener, listenHttp } from "./listener.ts";

/** `current` gives the node once it runs. */
export function serveStatus(endpoint: Endpoint, current: () => LispNode | undefined): Promise<Listener> {
  return listenHttp(endpoint, async (request, response) => {
    if (request.url !== "/healthz") return void response.writeHead(404).end();
    const rows = current()?.systems.all.flatMap(({ registrar }) => [...registrar.list()]);
    response.writeHead(rows?.every(({ state }) => state === "registered") ? 200 : 503).end();
  });
}
