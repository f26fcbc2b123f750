/** The node's HTTP endpoints. */
import type { IncomingMessage } from "node:http";
import { hostname } from "node:os";
import { errorMessage } from "../../host/errors.ts";
import { type Listener, listenHttp } from "../../host/system/http-listener.ts";
import type { LispNode } from "../../node/node.ts";
import { type Endpoint, isLoopback, printable, tryParseIp } from "../../wire/ip.ts";
import { healthOf } from "./health.ts";
import { METRICS_TYPE, scrape } from "./metrics.ts";
import { renderPage } from "./page/page.ts";
import { isFirstPage, readQuery } from "./page/query.ts";
import { CONTENT_POLICY } from "./page/style.ts";
import { summariesOf } from "./registration-summary.ts";

/** The most searches that may run at once. Each one adds work to every iteration of the event loop. */
const MAX_SEARCHES = 2;

const HEADERS = {
  "content-security-policy": CONTENT_POLICY,
  "x-content-type-options": "nosniff",
  "cross-origin-resource-policy": "same-origin",
  "referrer-policy": "no-referrer",
  "cache-control": "no-store",
};

interface Answer {
  readonly status: number;
  readonly type: string;
  readonly body: string;
}

function text(status: number, ...lines: readonly string[]): Answer {
  const body = lines.map((line) => `${printable(line)}\n`).join("");
  return { status, type: "text/plain; charset=utf-8", body };
}

/**
 * Whether a Host header is localhost, this machine's name or an IP address. A web site can point a name of
 * its own at loopback (DNS rebinding) to read the page, but it cannot own one of these.
 */
function namesThisMachine(host: string): boolean {
  const name = host.toLowerCase().replace(/:\d*$/, "");
  return (
    ["localhost", hostname().toLowerCase()].includes(name) ||
    Boolean(tryParseIp(name.replace(/^\[|\]$/g, "")))
  );
}

class Routes {
  private searches = 0;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly current: () => LispNode | undefined,
  ) {}

  async answer({ url = "/", headers: { host } }: IncomingMessage, signal: AbortSignal): Promise<Answer> {
    if (isLoopback(this.endpoint.ip) && host && !namesThisMachine(host))
      return text(421, "this listener is on loopback; name it by its address, or as localhost");
    const node = this.current();
    if (!node) return text(503, "the node is starting");
    const [, path = "", search = ""] = /^([^?]*)(.*)$/s.exec(url) ?? [];
    try {
      return await this.route(node, path, new URLSearchParams(search), signal);
    } catch (error) {
      if (!signal.aborted)
        node.context.drops.count(
          "internal-error",
          undefined,
          () => `serving ${path}: ${errorMessage(error)}`,
        );
      return text(500, "this program has a fault; its log says which");
    }
  }

  private async route(
    node: LispNode,
    path: string,
    search: URLSearchParams,
    signal: AbortSignal,
  ): Promise<Answer> {
    if (path === "/") return this.page(node, search, signal);
    if (path === "/metrics") return { status: 200, type: METRICS_TYPE, body: await scrape(node) };
    if (path !== "/healthz") return text(404, "there are only /, /metrics and /healthz");
    const { healthy, reasons } = await healthOf(node, await summariesOf(node));
    return text(healthy ? 200 : 503, ...reasons);
  }

  private async page(node: LispNode, search: URLSearchParams, signal: AbortSignal): Promise<Answer> {
    const query = readQuery(search);
    const cost = isFirstPage(query) ? 0 : 1;
    if (this.searches + cost > MAX_SEARCHES) return text(429, "other searches are under way; try again");
    this.searches += cost;
    try {
      return { status: 200, type: "text/html; charset=utf-8", body: await renderPage(node, query, signal) };
    } finally {
      this.searches -= cost;
    }
  }
}

/** `current` returns the node, or undefined while it is still starting. */
export function serveStatus(endpoint: Endpoint, current: () => LispNode | undefined): Promise<Listener> {
  const routes = new Routes(endpoint, current);
  return listenHttp(endpoint, async (request, response) => {
    const gone = new AbortController();
    response.once("close", () => gone.abort());
    const { status, type, body } = await routes.answer(request, gone.signal);
    const length = Buffer.byteLength(body);
    response.writeHead(status, { ...HEADERS, "content-type": type, "content-length": length }).end(body);
  });
}
