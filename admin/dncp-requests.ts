/** The `trust` and `reshard` commands, as the running node carries them out. */

import type { DncpNode } from "../decent/dncp/dncp-node.ts";
import type { ReshardView } from "../decent/dncp/resharder.ts";
import type { TrustView } from "../decent/dncp/trust.ts";
import { TextError } from "../wire/ip.ts";

/** The fewest digits that may stand for a known fingerprint. */
const SHORTEST = 16;

export interface TrustRequest {
  readonly action: "list" | "allow" | "deny" | "window";
  readonly who?: string | undefined;
  /** Milliseconds. */
  readonly duration?: number | undefined;
}

function writable(agreement: DncpNode | undefined): void {
  if (agreement?.config.readOnly)
    throw new TextError("this node has dncp.read-only, so it can change nothing; ask a member");
}

function findCertificate(
  known: readonly TrustView[],
  who: string,
  byAddress: boolean,
): Pick<TrustView, "fingerprint" | "name"> {
  const digits = who.replaceAll(":", "").toLowerCase();
  const matches = known.filter(
    ({ fingerprint, addresses }) =>
      (digits.length >= SHORTEST && fingerprint.startsWith(digits)) || (byAddress && addresses.includes(who)),
  );
  const [first, second] = matches;
  if (second)
    throw new TextError(
      `"${who}" fits ${matches.length} certificates; give a whole fingerprint from "trust list"`,
    );
  if (first?.verdict === "self")
    throw new TextError("that is this node's own certificate; run this at another member");
  if (first || /^[\da-f]{64}$/.test(digits))
    return { fingerprint: first?.fingerprint ?? digits, name: first?.name ?? "" };
  throw new TextError(
    `"${who}" fits no certificate; give a fingerprint from "trust list", or at least its first ${SHORTEST} digits`,
  );
}

export function handleTrust(
  agreement: DncpNode | undefined,
  { action, who = "", duration = 0 }: TrustRequest,
): TrustView[] {
  const trust = agreement?.trust;
  if (!trust)
    throw new TextError('there are no verdicts here: they need a dncp block with "trust: consensus"');
  if (action === "list") return trust.list();
  writable(agreement);
  if (action === "window") {
    trust.openWindow(duration);
    return [];
  }
  // An address proves nothing, so it may put a node out but not let one in.
  const certificate = findCertificate(trust.list(), who, action === "deny");
  trust.configure(certificate, action === "allow");
  return trust.list().filter(({ fingerprint }) => fingerprint === certificate.fingerprint);
}

/** With neither `modulus` nor `abort` it only reports. */
export function handleReshard(
  agreement: DncpNode | undefined,
  request: { readonly modulus?: number | undefined; readonly abort?: boolean | undefined },
): ReshardView[] {
  const resharder = agreement?.resharder;
  if (!resharder) throw new TextError("the modulus can be changed only in pull mode, with a dncp block");
  if (request.abort || request.modulus) writable(agreement);
  if (request.abort) resharder.abort();
  else if (request.modulus && !(resharder.underWay && resharder.plan?.to === request.modulus)) {
    const odd = agreement.list().find(({ differences }) => differences.length > 0);
    const [call] = agreement.others.length === 0 ? agreement.connections.problems() : [];
    if (odd)
      throw new Error(
        `${odd.rlocs[0]} differs in its ${odd.differences[0]?.setting}; mend what "doctor" reports first`,
      );
    if (call) throw new Error(`this node reaches no other member (${call.address}: ${call.problem})`);
    if (!resharder.underWay && resharder.modulus === request.modulus)
      throw new Error(`the modulus is ${request.modulus} already`);
    resharder.begin(request.modulus);
  }
  if (request.abort || request.modulus) agreement.update();
  return [resharder.describe() ?? []].flat();
}
