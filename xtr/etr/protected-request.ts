/** The ETR's part in LISP-SEC (RFC 9303 §6.8). */

import type { Refusal } from "../../host/drop-reasons.ts";
import type { Sites } from "../../mapserver/sites.ts";
import { openOtk } from "../../peer/open-otk.ts";
import { firstAddress } from "../../wire/eid.ts";
import type { EcmAd, EidAd } from "../../wire/lisp-sec.ts";
import type { MapRequest } from "../../wire/map-request.ts";
import type { Seal } from "../../wire/otk.ts";
import type { MappingRecord } from "../../wire/record.ts";
import type { Etr } from "./etr.ts";

const NOT_OURS: Refusal = {
  reason: "not-our-eid",
  detail: () => "a Map-Server has sent a Protected Map-Request for an EID that is not this ETR's",
};

export interface ProtectedAnswer {
  /** What the Map-Server has given this ETR to sign with. */
  readonly seal: Seal;
  records(room: number): MappingRecord[];
}

/**
 * Opens a Protected Map-Request that a Map-Server has forwarded. The node has one ETR in each of its
 * mapping systems, and the key that opens the request tells which of them is meant.
 */
export function openAsEtr(
  { nonce, records: [record] }: MapRequest,
  ad: EcmAd,
  eidAd: EidAd,
  systems: readonly { readonly etr: Etr; readonly sites: Pick<Sites, "ownerOf"> }[],
): ProtectedAnswer | Refusal {
  let refusal = NOT_OURS;
  // A Map-Server forwards one record at a time.
  if (!record) return refusal;
  const { eid } = record;
  for (const { etr, sites } of systems) {
    const local = etr.match(eid) ?? etr.match(firstAddress(eid));
    const site = local && sites.ownerOf(local.eid);
    if (!site) continue;
    const msOtk = openOtk(ad, nonce, site.keys, `site "${site.name}"`);
    if ("reason" in msOtk) refusal = msOtk;
    else
      return {
        seal: { eidAd, msOtk, requestedHmacId: ad.requestedHmacId },
        records: (room) => etr.answer(local, eid, room),
      };
  }
  return refusal;
}
