/** What the parts of SCSP need from each other and from the cache that they keep aligned. */
import type { Clock } from "../../host/host.ts";
import type { Content, Summary } from "./packet.ts";

/** CAReXmtInterval, CSUSReXmtInterval and CSUReXmtInterval, in milliseconds. */
export const RETRANSMIT = 500;
export const HOP_COUNT = 1024;
/**
 * Cache Alignment allows one unanswered packet for each server group. To align faster, the cache is divided
 * into this many groups, which align at the same time.
 */
export const SERVER_GROUPS = 32;

/** The server group of a cache key, from 0: its FNV-1a hash, folded to five bits. */
export function groupOf(key: string): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < key.length; i++) hash = Math.imul(hash ^ key.charCodeAt(i), 0x01000193);
  return (hash ^ (hash >>> 10) ^ (hash >>> 20)) & (SERVER_GROUPS - 1);
}

/**
 * What became of a received CSA record:
 *
 *   changed    it was stored, and the entry is new or has other content
 *   refreshed  it was stored, and the entry's content is the same
 *   known      it was not stored, because the cache has it already or refuses it
 *   stale      the cache has a newer version
 *   lacks      it has only a digest, and the cache does not have the record that matches it
 */
export type Outcome = "changed" | "refreshed" | "known" | "stale" | "lacks";

export interface Cache {
  /** The most entries that it holds. */
  readonly capacity: number;
  /** The summary of every entry. The cache may change during the iteration. */
  summaries(): Iterable<Summary>;
  find(key: string): Summary | undefined;
  /** Unless `full`, the body may have only the record's digest, which is enough for a refresh. */
  read(key: string, full: boolean): { readonly summary: Summary; readonly body: Uint8Array } | undefined;
}

/** What one server group needs in order to talk to one neighbour. */
export interface Link {
  readonly clock: Clock;
  readonly cache: Cache;
  /** The bytes of records that a packet holds. */
  readonly room: number;
  send(content: Omit<Content, "serverGroup">): void;
  /** Reports an abnormal event (RFC 2334 §2.1), which puts the neighbour back in the Waiting state. */
  abnormal(cause: string): void;
}
