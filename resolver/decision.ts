/** What becomes of one record of a Map-Request. map-resolver.ts decides it, and responder.ts does it. */

import type { DropReason } from "../host/drop-reasons.ts";
import type { GapCause } from "../mapserver/gaps.ts";
import type { Path } from "../peer/path.ts";
import type { Entry } from "../store/mapping.ts";
import type { Eid } from "../wire/eid.ts";
import type { Ip } from "../wire/ip.ts";
import type { MappingRecord } from "../wire/record.ts";

/** A way to an ETR, and the registration that the ETR made. */
export interface EtrPath {
  readonly path: Path;
  readonly entry: Entry;
}

/** The prefix and TTL of the answer that the ITR will hold, so that it can be told when that changes. */
export type Held = Pick<MappingRecord, "eid" | "ttl">;

export type Decision = { readonly held?: Held | undefined } & (
  | {
      /** This node is the ETR. */
      readonly action: "authoritative-reply";
      readonly records: readonly MappingRecord[];
    }
  | {
      /** This node answers as the Map-Server: for the ETR, or with a negative record. */
      readonly action: "map-server-reply";
      readonly records: readonly MappingRecord[];
    }
  | {
      /**
       * No reply for now. Silence makes the ITR ask again or ask elsewhere, but it would believe a wrong
       * reply.
       */
      readonly action: "silence";
      readonly cause: GapCause;
    }
  | {
      /** The start or end of a subscription. The publisher may decline it, and then `otherwise` applies. */
      readonly action: "subscription";
      readonly otherwise: () => Decision;
    }
  | {
      readonly action: "forward-to-etr";
      /** Best first. */
      readonly paths: readonly EtrPath[];
      /** What the ETR may answer for. */
      readonly scope: Eid;
      /** One of the mapping's ETRs cannot sign, and has been left out. */
      readonly etrCantSign: boolean;
    }
  | {
      /** RFC 9303 §6.7, the third rule: the request is protected, and no ETR of the mapping can sign. */
      readonly action: "cannot-sign";
      readonly scope: Eid;
    }
  | {
      /** Another node is the Map-Server. */
      readonly action: "forward";
      readonly resolvers: readonly Ip[];
      /** Those of them that share an address family with the ITR, and so can reply to it. */
      readonly able: readonly Ip[];
      /**
       * Above 0, this node asks in the ITR's place, and shortens the answer to a prefix at least this long.
       */
      readonly minPrefixLength: number;
    }
  | { readonly action: "drop"; readonly reason: DropReason; readonly cause: string }
);
