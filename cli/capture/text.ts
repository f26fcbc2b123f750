/** A dissected packet as lines for a terminal. */
import { indent, recordLines } from "../output.ts";
import type { Dissection } from "./dissect.ts";
import type { EntryView } from "./scsp.ts";

function entryLines({ eid, owner, sequence, form, record, error }: EntryView): string[] {
  if (error) return [`error: ${error}`];
  const subject = `${eid ?? "a hashed EID"}${owner ? ` of ${owner}` : ""}`;
  return [`${form} ${subject} sequence ${sequence}`, ...indent(record ? recordLines(record) : [])];
}

function summary(packet: Dissection): string {
  const { type, error, flags = [], nonce, header, inner, mac, scsp, lispSec } = packet;
  const parts = [
    type,
    error && `error: ${error}`,
    header?.iid !== undefined && `instance ${header.iid}`,
    inner?.source && `${inner.source} > ${inner.destination}`,
    inner?.protocol !== undefined && `protocol ${inner.protocol}`,
    inner?.sourcePort !== undefined && `from port ${inner.sourcePort}`,
    scsp &&
      `scsp-${scsp.type} group-id ${scsp.groupId} server-group ${scsp.serverGroup} sender ${scsp.sender}`,
    nonce && `nonce ${nonce}`,
    flags.length > 0 && `[${flags.join(" ")}]`,
    mac &&
      (mac === "none"
        ? "unauthenticated"
        : `key-id ${packet.keyId} algorithm ${packet.algorithm} MAC ${mac}`),
    lispSec?.keyId !== undefined && `lisp-sec key-id ${lispSec.keyId}`,
    lispSec?.vouched &&
      `vouched for ${lispSec.vouched.join(", ")}${lispSec.etrCantSign ? " [etr-cant-sign]" : ""}`,
    packet.xtrId && `xtr-id ${packet.xtrId}`,
  ];
  return parts.filter(Boolean).join(" ");
}

function details({ eids, sourceEid, itrRlocs, records = [], message, scsp }: Dissection): string[] {
  const asked = eids
    ? [`for ${eids.join(", ")}${sourceEid ? ` from ${sourceEid}` : ""}, reply to ${itrRlocs?.join(", ")}`]
    : [];
  return indent([
    ...asked,
    ...records.flatMap(recordLines),
    ...(scsp?.entries.flatMap(entryLines) ?? []),
    ...(message ? [summary(message), ...details(message)] : []),
  ]);
}

export function packetLines(heading: string, packet: Dissection): string[] {
  return [`${heading}${summary(packet)}`, ...details(packet)];
}
