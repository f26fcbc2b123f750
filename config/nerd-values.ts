/** Readers for NERD's single values, like those of `values.ts`. */
import { type Endpoint, formatIp, parseEndpoint, TextError } from "../wire/ip.ts";
import { routerAddress } from "./values.ts";

const DEFAULT_PORT = 8343;

/**
 * Reads a base distribution URI (RFC 6837 §1.4), and returns it with a final slash. The errors do not repeat
 * the text, since it may contain a password.
 */
export function baseUri(text: string): string {
  const url = URL.canParse(text.trim()) ? new URL(text.trim()) : undefined;
  if (url?.protocol !== "http:" && url?.protocol !== "https:")
    throw new TextError("this is not an HTTP or HTTPS URL; write one like https://www.example.com/eiddb/");
  if (url.username || url.password || url.search || url.hash)
    throw new TextError("a source cannot have a user, a password, a query or a fragment; remove it");
  return url.origin + url.pathname.replace(/\/?$/, "/");
}

export function listenAddress(text: string, port = DEFAULT_PORT): Endpoint {
  const endpoint = parseEndpoint(text, port);
  routerAddress(formatIp(endpoint.ip));
  return endpoint;
}
