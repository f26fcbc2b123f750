/** docs/reference/monitoring.md says what each one means. */
export const DROP_REASONS = [
  "truncated",
  "malformed",
  "unknown-afi",
  "unsupported",
  "too-large",
  "rate-limited",
  "reply-limited",
  "no-site",
  "unknown-key-id",
  "algorithm-refused",
  "bad-mac",
  "replay",
  "unprotected",
  "overclaim",
  "table-full",
  "unexpected-notify",
  "unexpected-reply",
  "reply-not-covering",
  "probe-in-ecm",
  "not-our-eid",
  "no-itr-rloc",
  "no-route",
  "loop",
  "aligning",
  "wrong-group",
  "not-a-peer",
  "sync-stale",
  "untrusted",
  "bad-hash",
  "id-collision",
  "foreign-data",
  "oversized",
  "congestion",
  "link-local",
  "foreign-source",
  "queue-full",
  "no-mapping",
  "no-locator",
  "denied",
  "too-big",
  "send-failed",
  "internal-error",
] as const;

export type DropReason = (typeof DROP_REASONS)[number];

/**
 * Why a message is dropped. `detail` is a function so that its text is built only when it is logged, and not
 * for every packet of a flood.
 */
export interface Refusal {
  readonly reason: DropReason;
  readonly detail: () => string;
}
