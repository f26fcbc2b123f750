/** GET over HTTP and HTTPS, with redirects, compression and resumption. */
import { once } from "node:events";
import { createWriteStream } from "node:fs";
import { stat } from "node:fs/promises";
import http, { type IncomingMessage } from "node:http";
import https from "node:https";
import { PassThrough, Writable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { createUnzip } from "node:zlib";
import { errorCode } from "../../host/errors.ts";
import { dateFault } from "../../host/system/wall-clock.ts";

const MAX_REDIRECTS = 5;
const REDIRECTS = [301, 302, 303, 307, 308];
const ABSENT = [404, 410];
const MAX_TEXT = 1024;
/** A server that sends less than `MIN_PROGRESS` bytes in this time is given up on. */
const PROGRESS_INTERVAL = 15_000;
const MIN_PROGRESS = 16_384;

export class TooLarge extends Error {
  override message = "the answer is too large";
}

async function get(url: URL, offset: number, signal: AbortSignal, redirects = 0): Promise<IncomingMessage> {
  // Ask for no compression when resuming, since the range would otherwise count compressed bytes.
  const headers =
    offset > 0 ? { range: `bytes=${offset}-`, "accept-encoding": "identity" } : { "accept-encoding": "gzip" };
  const request = (url.protocol === "https:" ? https : http).get(url, { headers, signal, agent: false });
  let [seen, response]: [number, IncomingMessage?] = [0];
  const watchdog = setInterval(() => {
    const read = request.socket?.bytesRead ?? 0;
    if (read - seen < MIN_PROGRESS)
      (response ?? request).destroy(new Error("the server is too slow or silent"));
    seen = read;
  }, PROGRESS_INTERVAL);
  // Once there is a response, it reports the errors.
  request.on("close", () => clearInterval(watchdog)).on("error", () => undefined);
  [response] = (await once(request, "response").catch((error: unknown) => {
    const fault = dateFault(errorCode(error));
    throw fault ? new Error(`the server's certificate ${fault}`) : error;
  })) as [IncomingMessage];
  const { location } = response.headers;
  if (!REDIRECTS.includes(response.statusCode ?? 0) || !location) return response;
  response.destroy();
  const next = new URL(location, url);
  if (redirects === MAX_REDIRECTS) throw new Error(`there are more than ${MAX_REDIRECTS} redirects`);
  if (next.protocol !== "https:" && next.protocol !== url.protocol)
    throw new Error(`a redirect from ${url.protocol} to ${next.protocol} is not followed`);
  return get(next, offset, signal, redirects + 1);
}

function statusError(response: IncomingMessage): Error {
  response.destroy();
  return new Error(`the server answers with status ${response.statusCode}`);
}

function receive(response: IncomingMessage, limit: number, sink: Writable): Promise<void> {
  const encoding = response.headers["content-encoding"] ?? "identity";
  if (Number(response.headers["content-length"]) > limit) response.destroy(new TooLarge());
  return pipeline(
    response,
    encoding === "identity" ? new PassThrough() : createUnzip(),
    async function* (chunks: AsyncIterable<Buffer>) {
      let size = 0;
      for await (const chunk of chunks) {
        size += chunk.length;
        if (size > limit) throw new TooLarge();
        yield chunk;
      }
    },
    sink,
  ).catch((error) => {
    throw error?.code === "ECONNRESET" ? new Error("the download broke off") : error;
  });
}

export async function fetchText(url: string, signal: AbortSignal): Promise<string> {
  const response = await get(new URL(url), 0, signal);
  if (response.statusCode !== 200) throw statusError(response);
  let text = "";
  const sink = new Writable({
    write(chunk, _encoding, done) {
      text += chunk;
      done();
    },
  });
  await receive(response, MAX_TEXT, sink);
  return text;
}

/** Completes the file at `path`, of which a broken download may have left the start. */
export async function fetchFile(
  url: string,
  path: string,
  limit: number,
  signal: AbortSignal,
): Promise<"absent" | "whole" | "resumed"> {
  const offset = (await stat(path).catch(() => undefined))?.size ?? 0;
  const response = await get(new URL(url), offset, signal);
  const status = response.statusCode ?? 0;
  // Status 416 means that the range starts at or past the end, so the partial file may be complete already.
  if (ABSENT.includes(status) || (status === 416 && offset > 0)) {
    response.destroy();
    return status === 416 ? "resumed" : "absent";
  }
  const resumed = status === 206 && offset > 0;
  if (status !== 200 && !resumed) throw statusError(response);
  const sink = createWriteStream(path, { flags: resumed ? "a" : "w", mode: 0o600, highWaterMark: 1 << 20 });
  // So that no write is still under way when the next attempt measures the file.
  const closed = new Promise<void>((resolve) => sink.on("close", resolve));
  await receive(response, limit - (resumed ? offset : 0), sink).finally(() => closed);
  return resumed ? "resumed" : "whole";
}
