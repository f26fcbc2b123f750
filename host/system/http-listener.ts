import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { type Endpoint, formatEndpoint, formatIp, TextError } from "../../wire/ip.ts";
import { errorCode } from "../errors.ts";

const MAX_CONNECTIONS = 256;
const IDLE_TIMEOUT = 30_000;

export interface Listener {
  readonly url: string;
  close(): Promise<void>;
}

/** A read-only HTTP server: `answer` sees only GET and HEAD. Throws a `TextError` where it cannot listen. */
export async function listenHttp(
  endpoint: Endpoint,
  answer: (request: IncomingMessage, response: ServerResponse) => Promise<void>,
): Promise<Listener> {
  const server = createServer((request, response) => {
    if (request.method !== "GET" && request.method !== "HEAD")
      return void response.writeHead(405, { allow: "GET, HEAD" }).end();
    answer(request, response).catch((error: unknown) => {
      if (response.headersSent) response.destroy();
      else response.writeHead(errorCode(error) === "ENOENT" ? 404 : 500).end();
    });
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.setTimeout(IDLE_TIMEOUT);
  await once(server.listen(endpoint.port, formatIp(endpoint.ip)), "listening").catch((error: unknown) => {
    const cause = errorCode(error) === "EADDRINUSE" ? "it is in use" : errorCode(error);
    throw new TextError(
      `cannot listen on ${formatEndpoint(endpoint)}: ${cause}; use a free port of this machine`,
    );
  });
  // A failed accept must not end the process.
  server.on("error", () => undefined);
  return {
    url: `http://${formatEndpoint({ ...endpoint, port: (server.address() as AddressInfo).port })}/`,
    close: async () => {
      server.close().closeAllConnections();
      await once(server, "close");
    },
  };
}
