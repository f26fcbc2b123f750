/** Serves databases over HTTP, for an authority and for a router's peers (RFC 6837 §4, §5.3). */

import { open } from "node:fs/promises";
import type { IncomingMessage, ServerResponse } from "node:http";
import { pipeline } from "node:stream/promises";
import { createGzip } from "node:zlib";
import { type Listener, listenHttp } from "../../host/system/http-listener.ts";
import type { Endpoint } from "../../wire/ip.ts";
import { type Listing, resourceAt } from "../format/uris.ts";

type Catalogue = (name: string) => Promise<Listing | undefined> | Listing | undefined;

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
  const [, name, path = ""] = /^\/([\w-]+(?:\.[\w-]+)*)\/([^?]*)/.exec(request.url ?? "") ?? [];
  const listing = name && (await catalogue(name.toLowerCase()));
  const resource = listing && resourceAt(listing, path);
  if (path.startsWith("current/")) response.setHeader("cache-control", "no-cache");
  if (!resource) response.writeHead(404).end();
  else if ("file" in resource) await sendFile(resource.file, request, response);
  else if ("text" in resource) response.writeHead(200, { "content-type": "text/plain" }).end(resource.text);
  else response.writeHead(302, { location: resource.redirect }).end();
}

export function serveDatabases(endpoint: Endpoint, catalogue: Catalogue): Promise<Listener> {
  return listenHttp(endpoint, (request, response) => answer(catalogue, request, response));
}
