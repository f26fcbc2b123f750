// The DNCP profile of HNCP (RFC 7788 §3), under which other makers' programs can check the engine.
import { createHash } from "node:crypto";

export const HNCP = {
  hash: (bytes) => createHash("md5").update(bytes).digest().subarray(0, 8),
  hashLength: 8,
  nodeIdLength: 4,
  trickle: { iMin: 200, doublings: 7, k: 1 },
  keepAlive: { interval: 20_000, multiplier: 2.1 },
  denseLimit: Infinity,
  maxNodeData: 4000,
  maxNodes: 256,
};
export const [HNCP_PORT, HNCP_GROUP] = [8231, "ff02::11"];
