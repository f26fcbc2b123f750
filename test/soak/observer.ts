import type { LigResult } from "../../admin/requests.ts";
import { CLIENT } from "../../bench/lab.ts";
import { ipAddress } from "../../wire/address.ts";
import type { Writer } from "../../wire/bytes.ts";
import { describeRecord, type RecordView } from "../../wire/describe.ts";
import { writeEncapsulatedRequest } from "../../wire/ecm.ts";
import { firstAddress } from "../../wire/eid.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { CONTROL_PORT, parseIp } from "../../wire/ip.ts";
import { recordsAnswering } from "../../wire/map-reply.ts";
import type { MapRequest } from "../../wire/map-request.ts";
import { encode, nonceOf } from "../support/peer.ts";
import type { Findings } from "./findings.ts";
import type { Ledger } from "./ledger.ts";
import { Port } from "./port.ts";
import type { Router } from "./router.ts";

export const NEGATIVE = "negative";
export const SILENCE = "silence";
const PATIENCE = 1500;

export const locatorsOf = ({ locators }: RecordView): string[] => locators.map(({ address }) => address);

/** Looks EIDs up from an address that no fault touches, and has the ledger judge every answer that arrives. */
export class Observer {
  private readonly port = new Port(CLIENT, (message, from) => {
    if (message.type === "map-reply") this.judge(message.records.map(describeRecord), from);
  });

  constructor(
    private readonly ledger: Ledger,
    private readonly findings: Findings,
  ) {}

  /** The locators with spaces between, `NEGATIVE` or `SILENCE`. */
  async lookUp(router: Router, prefix: string): Promise<string> {
    const [eid, own] = [firstAddress(parseEid(prefix)), parseIp(CLIENT)];
    const write = (nonce: number): Uint8Array => {
      const fields = { flags: 0, nonce: nonceOf(nonce), itrRlocs: [ipAddress(own)], records: [{ eid }] };
      const request: MapRequest = { type: "map-request", ...fields };
      return encode((to: Writer) => writeEncapsulatedRequest(to, request, CONTROL_PORT, own));
    };
    const reply = await this.port.exchange(router.address, write, PATIENCE);
    const [best] = reply?.type === "map-reply" ? recordsAnswering(reply.records, eid) : [];
    this.findings.count(best ? "Map-Requests answered" : "Map-Requests unanswered");
    return best ? locatorsOf(describeRecord(best)).join(" ") || NEGATIVE : SILENCE;
  }

  /** Through the node's own ITR and map-cache. It fails where the node is down or cut off, which is no fault. */
  async lookUpInside(router: Router, eid: string, refresh: boolean): Promise<void> {
    const [result] = await router.ask<LigResult>({ command: "lig", eid, refresh }).catch(() => []);
    this.findings.count(result ? "lookups by an ITR answered" : "lookups by an ITR failed");
    this.findings.count("lookups by an ITR signed", Number(result?.protected === true));
    this.judge(result?.records ?? [], `the ITR of ${router.name}`);
  }

  private judge(records: readonly RecordView[], from: string): void {
    for (const record of records) this.ledger.judge(record.eid, locatorsOf(record), from);
  }
}
