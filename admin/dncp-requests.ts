/** The `trust` and `reshard` commands, as the running node carries them out. */

import type { DncpNode } from "../decent/dncp/dncp-node.ts";
import type { ReshardView } from "../decent/dncp/resharder.ts";
import type { TrustView } from "../decent/dncp/trust.ts";
import { TextError } from "../wire/ip.ts";

/** The fewest digits that may stand for a known fingerprint. */
const MIN_FINGERPRINT_DIGITS = 16;

export interface TrustRequest {
  readonly action: "list" | "allow" | "deny" | "window";
  readonly who?: string | undefined;
  /** Milliseconds. */
  readonly duration?: number | undefined;
}

function requireWritable(dncp: DncpNode | undefined): void {
  if (dncp?.config.readOnly)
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
      (digits.length >= MIN_FINGERPRINT_DIGITS && fingerprint.startsWith(digits)) ||
      (byAddress && addresses.includes(who)),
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
    `"${who}" fits no certificate; give a fingerprint from "trust list", or at least its first ${MIN_FINGERPRINT_DIGITS} digits`,
  );
}

export function handleTrust(
  dncp: DncpNode | undefined,
  { action, who = "", duration = 0 }: TrustRequest,
): TrustView[] {
  const trust = dncp?.trust;
  if (!trust)
    throw new TextError('there are no verdicts here: they need a dncp block with "trust: consensus"');
  if (action === "list") return trust.list();
  requireWritable(dncp);
  if (action === "window") {
    trust.openWindow(duration);
    return [];
  }
  // An address does not prove who a node is, so it can select a certificate to deny but not one to allow.
  const certificate = findCertificate(trust.list(), who, action === "deny");
  trust.configure(certificate, action === "allow");
  return trust.list().filter(({ fingerprint }) => fingerprint === certificate.fingerprint);
}

/** With neither `modulus` nor `abort` it only reports. */
export function handleReshard(
  dncp: DncpNode | undefined,
  request: { readonly modulus?: number | undefined; readonly abort?: boolean | undefined },
): ReshardView[] {
  const resharder = dncp?.resharder;
  if (!resharder) throw new TextError("the modulus can be changed only in pull mode, with a dncp block");
  if (request.abort || request.modulus) requireWritable(dncp);
  if (request.abort) resharder.abort();
  else if (request.modulus && !(resharder.underWay && resharder.plan?.to === request.modulus)) {
    const differing = dncp.list().find(({ differences }) => differences.length > 0);
    const [failedConnection] = dncp.others.length === 0 ? dncp.connections.problems() : [];
    if (differing)
      throw new Error(
        `${differing.rlocs[0]} differs in its ${differing.differences[0]?.setting}; mend what "doctor" reports first`,
      );
    if (failedConnection)
      throw new Error(
        `this node reaches no other member (${failedConnection.address}: ${failedConnection.problem})`,
      );
    if (!resharder.underWay && resharder.modulus === request.modulus)
      throw new Error(`the modulus is ${request.modulus} already`);
    resharder.begin(request.modulus);
  }
  if (request.abort || request.modulus) dncp.update();
  return [resharder.describe() ?? []].flat();
}
