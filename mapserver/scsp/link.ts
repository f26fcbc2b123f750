/** What the parts of SCSP need from each other and from the cache that they keep aligned. */
import type { Clock } from "../../host/host.ts";
import type { Content, Summary } from "./packet.ts";

/** CAReXmtInterval, CSUSReXmtInterval and CSUReXmtInterval, in milliseconds. */
export const RETRANSMIT = 500;
export const HOP_COUNT = 1024;
/** Cache Alignment has one packet in flight for each server group, so the cache is spread over this many. */
export const SERVER_GROUPS = 32;

/** The server group of a cache key, from 0: its FNV-1a hash, folded to five bits. */
export function groupOf(key: string): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < key.length; i++) hash = Math.imul(hash ^ key.charCodeAt(i), 0x01000193);
  return (hash ^ (hash >>> 10) ^ (hash >>> 20)) & (SERVER_GROUPS - 1);
}

/**
 * What became of a CSA record. It `changed` the entry or only `refreshed` it; it was `known` or refused;
 * the cache's is newer and this one `stale`; or it refreshes something that the cache `lacks`.
 */
export type Outcome = "changed" | "refreshed" | "known" | "stale" | "lacks";

export interface Cache {
  /** The most entries that it holds. */
  readonly capacity: number;
  /** The cache may change meanwhile. */
  summaries(): Iterable<Summary>;
  find(key: string): Summary | undefined;
  /** Unless `full`, the body may be one that only refreshes. */
  read(key: string, full: boolean): { readonly summary: Summary; readonly body: Uint8Array } | undefined;
}

/** One server group's way to one neighbour. */
export interface Link {
  readonly clock: Clock;
  readonly cache: Cache;
  /** The bytes of records that a packet holds. */
  readonly room: number;
  send(content: Omit<Content, "serverGroup">): void;
  /** RFC 2334 §2.1: the neighbour goes back to Waiting. */
  abnormal(cause: string): void;
}
