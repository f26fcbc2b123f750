/** What `doctor` reports. */

export interface Finding {
  /** A "note" is for information only. "ok" is a step of `doctor EID` that has passed. */
  readonly level: "problem" | "note" | "ok";
  readonly check:
    | "rloc"
    | "interface"
    | "routing"
    | "firewall"
    | "hosts"
    | "mapping"
    | "overlap"
    | "nat"
    | "mtu"
    | "path"
    | "dns"
    | "registration"
    | "refusal"
    | "scsp"
    | "dncp"
    | "agreement"
    | "reshard"
    | "nerd"
    | "clock"
    | "reload";
  /** The node, name or EID that it is about. */
  readonly subject: string;
  readonly setting?: string;
  readonly message: string;
  /** Packets for the overlay are lost because of it, so the node counts as unhealthy. */
  readonly losesTraffic?: true;
}

/** Packets count as being lost for this many milliseconds after the last one. */
export const RECENT = 10_000;

function maker(fixed: Pick<Finding, "level" | "losesTraffic">) {
  return (check: Finding["check"], subject: string, message: string): Finding => ({
    ...fixed,
    check,
    subject,
    message,
  });
}

export const ok = maker({ level: "ok" });
export const note = maker({ level: "note" });
export const problem = maker({ level: "problem" });
export const loss = maker({ level: "problem", losesTraffic: true });
