/**
 * This node's part in DNCP (RFC 7787). It publishes the settings of the core mapping system, and acts on what
 * the other members publish. A change at another member arrives like this:
 *
 *  1. connections.ts receives TLVs over TLS, and passes them to engine.ts.
 *  2. engine.ts fetches that member's new node data, and reports a change, upon which `update` runs.
 *  3. member.ts decodes the data. trust.ts takes in the verdicts, and resharder.ts the change of modulus.
 *  4. `update` gives this node's own data to engine.ts, which announces it if it has changed.
 *
 * `list` compares the members' settings (settings.ts) for `show agreement` and `doctor`.
 */

import { bytesToHex } from "@noble/hashes/utils.js";
import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import { formatIp, type Ip } from "../../wire/ip.ts";
import { Connections } from "./connections.ts";
import { Engine } from "./engine.ts";
import { type Member, memberOf, memberTlv } from "./member.ts";
import type { DncpConfig, DncpParts } from "./options.ts";
import { LISP_PROFILE } from "./profile.ts";
import { ReshardConditions } from "./reshard-conditions.ts";
import { Resharder } from "./resharder.ts";
import { FINGERPRINTED, Settings } from "./settings.ts";
import { Trust } from "./trust.ts";

const SALT_SIZE = 32;
/** Milliseconds between runs of `update`: normally, and while the modulus is being changed. */
const [SLOW, FAST] = [5000, 200];

export interface Difference {
  readonly setting: string;
  readonly theirs: string;
  readonly ours: string;
}

export interface DncpMemberView {
  readonly node: string;
  readonly self: boolean;
  readonly rlocs: readonly string[];
  readonly version: string;
  readonly settings: Readonly<Record<string, string>>;
  readonly differences: readonly Difference[];
}

/** Connects the DNCP engine to the core mapping system. */
export class DncpNode {
  readonly engine: Engine;
  readonly connections: Connections;
  /** Present with trust by consensus. */
  readonly trust: Trust | undefined;
  /** Present in pull mode. */
  readonly resharder: Resharder | undefined;
  private settings: Settings;
  private readonly salt: string;
  private readonly alarm: Alarm;

  constructor(
    private readonly context: Context,
    public config: DncpConfig,
    private readonly parts: DncpParts,
  ) {
    const { host, streams, xtrId, system } = parts;
    const { trust, readOnly } = config;
    const { pull, directory, names } = system.decent;
    const mode = system.config.directory;
    const onChange = (): void => this.alarm.by(0);
    this.alarm = context.clock.alarm(() => this.update());
    this.settings = new Settings(system.config);
    this.salt = bytesToHex(Uint8Array.from({ length: SALT_SIZE }, () => context.random.u32()));
    this.trust =
      trust.method === "consensus" && streams.chain[0]
        ? new Trust(host, {
            own: streams.chain[0],
            preconfigured: trust.trusted,
            firstUse: trust.firstUse,
            onChange,
          })
        : undefined;
    this.resharder =
      pull && mode.mode === "pull"
        ? new Resharder(host, new ReshardConditions(context.clock, parts, pull, mode))
        : undefined;
    this.engine = new Engine(context, LISP_PROFILE, {
      id: bytesToHex(xtrId.subarray(0, LISP_PROFILE.nodeIdLength)),
      readOnly,
      onChange,
      onRefusal: (reason, detail) => context.drops.count(reason, undefined, () => detail),
    });
    this.connections = new Connections(context, streams, this.engine, {
      listed: () => (this.config.peers.length > 0 ? names.addressesOf(this.config.peers) : undefined),
      candidates: () => this.candidates(),
      readOnly,
      checkTrust: ({ chain, address }, stage) => this.trust?.checkTrust(chain, formatIp(address), stage),
    });
    const changed = (): void => {
      this.connections.refresh();
      onChange();
    };
    directory.watch({ changed, restarted: changed });
    names.watch(changed);
    changed();
  }

  /** All members except this node. */
  get others(): Member[] {
    return this.engine.nodes.flatMap((node) => (node.id === this.engine.id ? [] : (memberOf(node) ?? [])));
  }

  /** The system has its new configuration already. */
  reconfigure(config: DncpConfig): void {
    this.config = config;
    this.settings = new Settings(this.parts.system.config);
    if (config.trust.method === "consensus")
      this.trust?.reconfigure(config.trust.trusted, config.trust.firstUse);
    this.connections.refresh();
    this.alarm.by(0);
  }

  followRlocs(): void {
    this.connections.followRlocs();
    this.alarm.by(0);
  }

  /** Something that this node publishes has changed. */
  update(): void {
    const { engine, trust, resharder, others } = this;
    const { clock } = this.context;
    if (trust) this.applyVerdicts(trust);
    resharder?.step(others, this.config.readOnly);
    engine.publish([memberTlv(this.self()), ...(trust?.tlvs() ?? [])]);
    this.alarm.by(clock.now() + (resharder?.underWay ? FAST : SLOW));
  }

  list(): DncpMemberView[] {
    const self = this.self();
    const view = (node: string, member: Member): DncpMemberView => {
      const differences = this.differencesOf(member);
      // Each node salts its fingerprints differently. One that matches is shown with this node's value, so
      // that equal settings look equal.
      const shown = [...member.settings].map(([name, value]) =>
        FINGERPRINTED.includes(name) && !differences.some(({ setting }) => setting === name)
          ? [name, self.settings.get(name) ?? value]
          : [name, value],
      );
      return {
        node,
        self: member === self,
        rlocs: member.rlocs.map(formatIp),
        version: member.version,
        settings: Object.fromEntries(shown),
        differences,
      };
    };
    const others = this.engine.nodes.flatMap((node) => {
      const member = node.id === this.engine.id ? undefined : memberOf(node);
      return member ? [view(node.id, member)] : [];
    });
    others.sort((a, b) => String(a.rlocs).localeCompare(String(b.rlocs), "en", { numeric: true }));
    return [view(this.engine.id, self), ...others];
  }

  private settingsUnder(salt: string): Map<string, string> {
    const { mapServer, decent } = this.parts.system;
    const settings = this.settings.under(salt, Boolean(mapServer) && (decent.pull?.inAnySet ?? true));
    const { modulus, isAdopted } = this.resharder ?? {};
    if (modulus) settings.set("modulus", String(modulus));
    return isAdopted ? settings.set("adopted", "yes") : settings;
  }

  private self(): Member {
    const { host, xtrId } = this.parts;
    return {
      rlocs: this.context.network.rlocs,
      xtrId: bytesToHex(xtrId),
      chain: this.parts.streams.chain.map(({ fingerprint }) => fingerprint),
      distrustedHolders: this.trust?.distrustedHolders() ?? new Map(),
      salt: this.salt,
      version: host.version,
      settings: this.settingsUnder(this.salt),
      plan: this.resharder?.plan,
      waiting: this.resharder?.waiting,
    };
  }

  private differencesOf({ settings, salt, plan }: Member): Difference[] {
    const own = this.settingsUnder(this.salt);
    const changing = plan !== undefined || this.resharder?.plan !== undefined;
    return [...this.settingsUnder(salt)].flatMap(([setting, expected]) => {
      const theirs = settings.get(setting) ?? expected;
      return theirs === expected || (setting === "modulus" && changing)
        ? []
        : [{ setting, theirs, ours: own.get(setting) ?? "" }];
    });
  }

  private candidates(): Ip[] {
    const { push, client, pull } = this.parts.system.decent;
    const known =
      pull?.allSets().flatMap(({ servers }) => servers) ?? (push ?? client)?.knownAddresses() ?? [];
    return known.filter((ip) => !this.parts.denyList.hasAddress(ip));
  }

  private applyVerdicts(trust: Trust): void {
    const { engine, others } = this;
    const namesOf = ({ xtrId, rlocs }: Member): string[] => [xtrId, ...rlocs.map(formatIp)];
    trust.observe(
      engine.nodes.filter(({ id }) => id !== engine.id),
      engine.id,
    );
    for (const member of others) {
      for (const fingerprint of member.chain) trust.identify(fingerprint, namesOf(member));
      for (const [fingerprint, holders] of member.distrustedHolders) trust.identify(fingerprint, holders);
    }
    // Each node states its own addresses, so a distrusted node could claim those of a trusted one. Addresses
    // and xTR-IDs that a trusted member has are therefore never denied.
    trust.release(
      new Set([this.self(), ...others.filter(({ chain }) => !trust.distrustsAny(chain))].flatMap(namesOf)),
    );
    trust.save();
    this.connections.recheckTrust();
    this.parts.denyList.set(trust.distrusted().flatMap(({ holders }) => holders));
  }
}
