/** Serves databases over HTTP, for an authority and for a router's peers (RFC 6837 §4, §5.3). */
import { once } from "node:events";
import { open } from "node:fs/promises";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { pipeline } from "node:stream/promises";
import { createGzip } from "node:zlib";
import { errorCode } from "../../host/errors.ts";
import { type Listing, resourceAt } from "../../resolver/nerd/uris.ts";
import { type Endpoint, formatEndpoint, formatIp, TextError } from "../../wire/ip.ts";

const MAX_CONNECTIONS = 256;
const IDLE_TIMEOUT = 30_000;

type Catalogue = (name: string) => Promise<Listing | undefined> | Listing | undefined;

export interface NerdServer {
  readonly url: string;
  close(): Promise<void>;
}

async function sendFile(
  path: string,
  { headers, method }: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const file = await open(path, "r");
  try {
    const { size, mtimeMs } = await file.stat();
    const tag = `"${size}-${mtimeMs}"`;
    // Any other form of range gets the whole file, which HTTP allows.
    const range =
      (headers["if-range"] ?? tag) === tag ? /^bytes=(\d+)-(\d*)$/.exec(headers.range ?? "") : null;
    const [start, end] = [Number(range?.[1] ?? 0), Math.min(Number(range?.[2] || size), size - 1)];
    if (start > end) return void response.writeHead(416, { "content-range": `bytes */${size}` }).end();
    const gzip = !range && /\bgzip\b(?!\s*;\s*q=0(?!\.0*[1-9]))/.test(String(headers["accept-encoding"]));
    response.writeHead(range ? 206 : 200, {
      "content-type": "application/octet-stream",
      "accept-ranges": "bytes",
      vary: "accept-encoding",
      ...(gzip ? { "content-encoding": "gzip" } : { "content-length": end - start + 1, etag: tag }),
      ...(range && { "content-range": `bytes ${start}-${end}/${size}` }),
    });
    if (method === "HEAD") return void response.end();
    const content = file.createReadStream({ start, end, autoClose: false, highWaterMark: 1 << 18 });
    await (gzip ? pipeline(content, createGzip({ level: 1 }), response) : pipeline(content, response));
  } finally {
    await file.close();
  }
}

async function answer(
  catalogue: Catalogue,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  if (request.method !== "GET" && request.method !== "HEAD")
    return void response.writeHead(405, { allow: "GET, HEAD" }).end();
  const [, name, path = ""] = /^\/([\w-]+(?:\.[\w-]+)*)\/([^?]*)/.exec(request.url ?? "") ?? [];
  const listing = name && (await catalogue(name.toLowerCase()));
  const resource = listing && resourceAt(listing, path);
  if (path.startsWith("current/")) response.setHeader("cache-control", "no-cache");
  if (!resource) response.writeHead(404).end();
  else if ("file" in resource) await sendFile(resource.file, request, response);
  else if ("text" in resource) response.writeHead(200, { "content-type": "text/plain" }).end(resource.text);
  else response.writeHead(302, { location: resource.redirect }).end();
}

export async function serveDatabases(endpoint: Endpoint, catalogue: Catalogue): Promise<NerdServer> {
  const server = createServer((request, response) => {
    answer(catalogue, request, response).catch((error: unknown) => {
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
