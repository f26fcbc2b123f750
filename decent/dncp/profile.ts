import { sha256 } from "@noble/hashes/sha2.js";

/** What RFC 7787 §9 leaves to a profile, but for the transport. Times are milliseconds. */
export interface Profile {
  hash(bytes: Uint8Array): Uint8Array;
  readonly hashLength: number;
  readonly nodeIdLength: number;
  readonly trickle: { readonly iMin: number; readonly doublings: number; readonly k: number };
  readonly keepAlive: { readonly interval: number; readonly multiplier: number };
  /** §6.2: the most peers on a multicast link before all but one node only listen. */
  readonly denseLimit: number;
  readonly maxNodeData: number;
  readonly maxNodes: number;
}

/** docs/internals/protocol.md describes it. */
export const LISP_PROFILE: Profile = {
  hash: sha256,
  hashLength: 32,
  nodeIdLength: 8,
  trickle: { iMin: 200, doublings: 7, k: 1 },
  keepAlive: { interval: 10_000, multiplier: 3.1 },
  denseLimit: 8,
  maxNodeData: 49_152,
  maxNodes: 4096,
};
