/**
 * The certificate-based trust consensus of RFC 7787 §8.3. A node publishes each verdict in a Trust-Verdict
 * TLV, whose value is laid out as follows. Sizes are in bytes.
 *
 *     | verdict (1) | zeros (3) | certificate's SHA-256 fingerprint (32) | its name (up to 64) |
 */

import { bytesToHex, hexToBytes, utf8ToBytes } from "@noble/hashes/utils.js";
import type { Clock, Disk, Log } from "../../host/host.ts";
import type { Certificate } from "../../host/streams.ts";
import { byteAt } from "../../wire/bytes.ts";
import { tryParseIp } from "../../wire/ip.ts";
import type { NodeState } from "./node-table.ts";
import { TlvType, tlv } from "./tlv.ts";

/** §8.3.1, in order of priority. */
export const VERDICTS = [
  "neutral",
  "cached-trust",
  "cached-distrust",
  "configured-trust",
  "configured-distrust",
] as const;
const [NEUTRAL, CACHED_TRUST, CACHED_DISTRUST, CONFIGURED_TRUST, CONFIGURED_DISTRUST] = [0, 1, 2, 3, 4];

const FILE = "trust";
const NEUTRAL_LIFETIME = 600_000;
const MAX_NEUTRAL = 16;
const MAX_KNOWN = 4096;
const MAX_HOLDERS = 512;
const MAX_NAME = 64;
const FINGERPRINT_END = 36;

/** What the trust cache holds of a certificate. */
export interface CachedCertificate extends Certificate {
  /** This node's own verdict, and the last effective one in its cached form; 0 for none. */
  configured: number;
  cached: number;
  /** The addresses and xTR-IDs of the nodes that have presented it, latest first. */
  holders: readonly string[];
}

export interface TrustView extends Certificate {
  readonly verdict: (typeof VERDICTS)[number] | "self";
  readonly addresses: readonly string[];
}

/** Who opened a connection, and for an outgoing one, whether the peer has accepted this node yet. */
export type ConnectionStage = "incoming" | "outgoing" | "outgoing-accepted";

export interface TrustOptions {
  readonly own: Certificate;
  /** §8.3.4.2. */
  readonly preconfigured: readonly string[];
  /** §8.3.4.4. */
  readonly firstUse: boolean;
  /** This node's verdicts, or their effect, have changed. */
  readonly onChange: () => void;
}

function isCache(data: unknown): data is CachedCertificate[] {
  const isKnown = ({ fingerprint, name, configured, cached, holders }: CachedCertificate): boolean =>
    /^[\da-f]{64}$/.test(fingerprint) &&
    [configured, cached].every((verdict) => VERDICTS[verdict]) &&
    Array.isArray(holders) &&
    [name, ...holders].every((text) => typeof text === "string");
  return Array.isArray(data) && data.every((item) => item && isKnown(item));
}

const distrusts = (verdict: number): boolean =>
  verdict === CACHED_DISTRUST || verdict === CONFIGURED_DISTRUST;

export class Trust {
  private readonly known: Map<string, CachedCertificate>;
  /**
   * For each certificate, the highest verdict that any other node announces, and the highest from nodes with
   * a higher identifier than this one. Those nodes take precedence in announcing a cached verdict.
   */
  private announced = new Map<string, { all: number; fromHigherIds: number }>();
  /** Unknown certificates that have tried to connect here, and until when they are announced as Neutral. */
  private readonly awaitingVerdict = new Map<string, number>();
  private windowEnds = Number.NEGATIVE_INFINITY;
  private saved: string;

  constructor(
    private readonly host: { readonly clock: Clock; readonly disk: Disk; readonly log: Log },
    private options: TrustOptions,
  ) {
    this.known = new Map(host.disk.read(FILE, isCache)?.map((each) => [each.fingerprint, each]));
    this.saved = JSON.stringify(this.kept());
    this.reconfigure(options.preconfigured, options.firstUse);
  }

  reconfigure(preconfigured: readonly string[], firstUse: boolean): void {
    this.options = { ...this.options, preconfigured, firstUse };
    for (const fingerprint of preconfigured) this.entry({ fingerprint, name: "" });
  }

  /** Takes in the verdicts of the other reachable nodes, and updates the trust cache (§8.3.2). */
  observe(others: readonly NodeState[], ownId: string): void {
    this.announced = new Map();
    for (const { id, tlvs } of others) {
      for (const { type, value } of tlvs) {
        const verdict = byteAt(value, 0);
        if (type !== TlvType.trustVerdict || value.length < FINGERPRINT_END || verdict > CONFIGURED_DISTRUST)
          continue;
        const name = new TextDecoder().decode(value.subarray(FINGERPRINT_END, FINGERPRINT_END + MAX_NAME));
        const { fingerprint } = this.entry({
          fingerprint: bytesToHex(value.subarray(4, FINGERPRINT_END)),
          name,
        });
        const { all = 0, fromHigherIds = 0 } = this.announced.get(fingerprint) ?? {};
        this.announced.set(fingerprint, {
          all: Math.max(all, verdict),
          fromHigherIds: id > ownId ? Math.max(fromHigherIds, verdict) : fromHigherIds,
        });
      }
    }
    for (const [fingerprint, until] of this.awaitingVerdict)
      if (until < this.host.clock.now() || this.effective(fingerprint) !== NEUTRAL)
        this.awaitingVerdict.delete(fingerprint);
    for (const each of this.known.values()) {
      const verdict = this.effective(each.fingerprint);
      if (verdict !== NEUTRAL) each.cached = distrusts(verdict) ? CACHED_DISTRUST : CACHED_TRUST;
      else if (!this.announced.has(each.fingerprint) && !this.awaitingVerdict.has(each.fingerprint))
        this.known.delete(each.fingerprint);
    }
  }

  save(): void {
    const text = JSON.stringify(this.kept());
    if (text !== this.saved) this.host.disk.write(FILE, () => this.kept());
    this.saved = text;
  }

  /**
   * Notes who has a certificate, so that they can be cut off if it is distrusted. Returns whether any is new.
   */
  identify(fingerprint: string, holders: readonly string[]): boolean {
    const known = this.known.get(fingerprint);
    const added = holders.filter((holder) => holder !== "" && !known?.holders.includes(holder));
    if (!known || added.length === 0) return false;
    known.holders = [...added, ...known.holders].slice(0, MAX_HOLDERS);
    return true;
  }

  /**
   * Removes these addresses and xTR-IDs from all distrusted certificates, because trusted nodes now have
   * them.
   */
  release(holders: ReadonlySet<string>): void {
    for (const known of this.distrusted())
      known.holders = known.holders.filter((holder) => !holders.has(holder));
  }

  distrustsAny(fingerprints: readonly string[]): boolean {
    return fingerprints.some((fingerprint) => distrusts(this.effective(fingerprint)));
  }

  tlvs(): Uint8Array[] {
    return [...this.known.values()].flatMap((known) => {
      const { fingerprint, name } = known;
      const verdict = this.toAnnounce(known);
      if (verdict === NEUTRAL && !this.awaitingVerdict.has(fingerprint)) return [];
      return [
        tlv(
          TlvType.trustVerdict,
          Uint8Array.of(verdict, 0, 0, 0),
          hexToBytes(fingerprint),
          utf8ToBytes(name || "?").subarray(0, MAX_NAME),
        ),
      ];
    });
  }

  /**
   * The holders of each certificate that this node announces as distrusted. They are published so that
   * members which never saw those nodes can refuse them too.
   */
  distrustedHolders(): Map<string, readonly string[]> {
    return new Map(
      this.distrusted().flatMap((known) =>
        distrusts(this.toAnnounce(known)) ? [[known.fingerprint, known.holders]] : [],
      ),
    );
  }

  /** Returns the reason if a node with this chain of certificates is not trusted, and otherwise undefined. */
  checkTrust(chain: readonly Certificate[], address: string, stage: ConnectionStage): string | undefined {
    const [leaf] = chain;
    if (!leaf) return "it has no certificate";
    const verdicts = chain.map(({ fingerprint }) => this.effective(fingerprint));
    const undecided = verdicts.every((verdict) => verdict === NEUTRAL);
    const associated = [...this.known.keys()].some((fingerprint) => this.effective(fingerprint) !== NEUTRAL);
    const firstUse = undecided && this.options.firstUse && !associated;
    // Trust on first use is given only once. So it waits until the peer has accepted this node, and is not
    // wasted on one that closes the connection, such as another new node.
    if (firstUse && stage === "outgoing") return undefined;
    if (
      (firstUse && stage === "outgoing-accepted") ||
      (undecided && this.host.clock.now() < this.windowEnds)
    ) {
      this.windowEnds = Number.NEGATIVE_INFINITY;
      this.configure(leaf, true);
      return undefined;
    }
    if (!undecided && !verdicts.some(distrusts)) return undefined;
    for (const certificate of undecided ? chain : []) {
      if (this.awaitingVerdict.size >= MAX_NEUTRAL && !this.awaitingVerdict.has(certificate.fingerprint))
        break;
      this.awaitingVerdict.set(this.entry(certificate).fingerprint, this.host.clock.now() + NEUTRAL_LIFETIME);
    }
    if (chain.filter(({ fingerprint }) => this.identify(fingerprint, [address])).length > 0)
      this.options.onChange();
    return undecided
      ? `no member has allowed its certificate; check ${leaf.fingerprint}, and use "trust allow"`
      : "the members distrust its certificate";
  }

  /** §8.3.4.1. It is on disk when this returns. */
  configure(certificate: Certificate, trusted: boolean): void {
    const known = this.entry(certificate);
    known.configured = trusted ? CONFIGURED_TRUST : CONFIGURED_DISTRUST;
    known.cached = NEUTRAL;
    this.known.set(known.fingerprint, known);
    this.host.disk.writeNow(FILE, this.kept());
    this.host.log.info({ ...certificate }, trusted ? "certificate allowed" : "certificate denied");
    this.options.onChange();
  }

  /** §8.3.4.3: the first unknown certificate to connect within this time is trusted. */
  openWindow(duration: number): void {
    this.windowEnds = this.host.clock.now() + duration;
  }

  distrusted(): CachedCertificate[] {
    return [...this.known.values()].filter(({ fingerprint }) => distrusts(this.effective(fingerprint)));
  }

  list(): TrustView[] {
    const { own } = this.options;
    const others = [...this.known.values()].filter(({ fingerprint }) => fingerprint !== own.fingerprint);
    const view = ({ fingerprint, name, holders }: CachedCertificate): TrustView => ({
      fingerprint,
      name,
      verdict: VERDICTS[this.effective(fingerprint)] ?? "neutral",
      addresses: holders.filter((holder) => tryParseIp(holder)),
    });
    return [{ ...own, verdict: "self", addresses: [] }, ...others.map(view)];
  }

  /**
   * This node's own verdict. Its Configured Trust stops counting once it has cached a denial. Otherwise that
   * trust would outrank the cached denial as soon as the member that denied the certificate went away.
   */
  private configured(fingerprint: string): number {
    const { configured, cached } = this.known.get(fingerprint) ?? {};
    const verdict =
      configured || (this.options.preconfigured.includes(fingerprint) ? CONFIGURED_TRUST : NEUTRAL);
    return verdict === CONFIGURED_TRUST && cached === CACHED_DISTRUST ? NEUTRAL : verdict;
  }

  /** §8.3.3. Of the nodes that could announce a cached verdict, the one with the highest identifier does. */
  private toAnnounce({ fingerprint, cached }: CachedCertificate): number {
    const { all = NEUTRAL, fromHigherIds = NEUTRAL } = this.announced.get(fingerprint) ?? {};
    return this.configured(fingerprint) || (cached >= all && cached > fromHigherIds ? cached : NEUTRAL);
  }

  private effective(fingerprint: string): number {
    return Math.max(
      this.configured(fingerprint),
      this.known.get(fingerprint)?.cached ?? 0,
      this.announced.get(fingerprint)?.all ?? 0,
    );
  }

  private kept(): CachedCertificate[] {
    return [...this.known.values()].filter(({ configured, cached }) => configured || cached);
  }

  private entry({ fingerprint, name }: Certificate): CachedCertificate {
    const known = this.known.get(fingerprint) ?? {
      fingerprint,
      name,
      configured: 0,
      cached: 0,
      holders: [],
    };
    if (this.known.size < MAX_KNOWN) this.known.set(fingerprint, known);
    // A name of one character may be the "?" that is published for a missing name, so a longer name replaces
    // it. Another one-character name does not, or two nodes could keep changing each other's for ever.
    return Object.assign(known, {
      name: known.name.length > 1 || (known.name && name.length <= 1) ? known.name : name,
    });
  }
}
