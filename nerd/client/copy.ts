/**
 * A router's copy of one database: the signed files as they came, and a manifest that lists them.
 * Replacing the manifest is the one step that commits an update.
 */

import { mkdirSync } from "node:fs";
import { readdir, rm } from "node:fs/promises";
import { join } from "node:path";
import { z } from "zod";
import type { NerdDatabaseConfig } from "../../config/nerd.ts";
import { fileCause, isFileError } from "../../host/errors.ts";
import type { Log } from "../../host/host.ts";
import { moveDurably } from "../../host/system/files.ts";
import type { KnownTime } from "../../host/system/known-time.ts";
import { StateDir } from "../../host/system/state-dir.ts";
import { applyChanges, type Pause } from "../format/changes.ts";
import { readSigned, type SignedFile } from "../format/signed-file.ts";
import type { Table } from "../format/table.ts";
import { Revoked, type Signatory, Trust, Unanchored } from "../format/trust.ts";
import type { Listing } from "../format/uris.ts";
import type { Depot, Download } from "./follower.ts";
import { fetchFile, fetchText, TooLarge } from "./http-client.ts";

const MANIFEST_NAME = "manifest";
/** The entire database, then each change file. `time` is the clock's when it passed its checks. */
const MANIFEST = z.array(z.object({ version: z.int(), source: z.string(), time: z.number() }));
type Manifest = z.infer<typeof MANIFEST>;
const OWN_FILE = /^(\d+\.entiredb|\d+-\d+\.changes|[\w-]+\.part)$/;

function fileNames(manifest: Manifest): string[] {
  return manifest.map(({ version }, index) =>
    index === 0 ? `${version}.entiredb` : `${manifest[index - 1]?.version}-${version}.changes`,
  );
}

export interface CopyHost {
  readonly log: Log;
  readonly pause: Pause;
  readonly signal: AbortSignal;
  readonly knownTime: KnownTime;
}

interface CheckedFile extends SignedFile {
  /** The latest date that the signature, its certificates and their CRLs give as past. */
  readonly issued: number;
}

export class Copy implements Depot {
  private readonly state: StateDir;
  private manifest: Manifest;
  private trust: Trust;
  /** Of each file of the manifest that is in use. */
  private signatories: Signatory[] = [];
  /** On the monotonic clock, where this process installed the latest file. */
  private installedAt: number | undefined;

  constructor(
    private readonly directory: string,
    private readonly config: NerdDatabaseConfig,
    private readonly host: CopyHost,
  ) {
    this.trust = new Trust(config);
    mkdirSync(directory, { recursive: true, mode: 0o700 });
    this.state = new StateDir(directory, host.log, () => undefined);
    this.manifest =
      this.state.read(MANIFEST_NAME, (data): data is Manifest => MANIFEST.safeParse(data).success) ?? [];
  }

  get latest(): Manifest[number] | undefined {
    return this.manifest.at(-1);
  }

  get version(): number | undefined {
    return this.latest?.version;
  }

  /** Milliseconds since the latest file was installed. Unknown while the clock is behind that of an earlier run. */
  get age(): number | undefined {
    if (this.installedAt !== undefined) return performance.now() - this.installedAt;
    const age = this.latest && Date.now() - this.latest.time;
    return age !== undefined && age >= 0 ? age : undefined;
  }

  get chain(): number {
    return this.manifest.length - 1;
  }

  /** What peers may fetch. */
  get listing(): Listing | undefined {
    const { manifest, version } = this;
    const [entire, ...files] = fileNames(manifest).map((name) => join(this.directory, name));
    if (!entire || version === undefined || this.signatories.length === 0) return undefined;
    const versionAt = (index: number): number => manifest[index]?.version ?? 0;
    const changes = files.map((file, index) => ({ file, from: versionAt(index), to: versionAt(index + 1) }));
    return { version, entire, changes };
  }

  /** Checks every file again, with dates as of its installation, so that an outage may outlast a certificate. */
  async load(): Promise<Table | undefined> {
    const names = fileNames(this.manifest);
    const signatories: Signatory[] = [];
    let table: Table | undefined;
    for (const [index, { version, time }] of this.manifest.entries()) {
      const path = join(this.directory, names[index] ?? "");
      try {
        const file = await this.read(path, time);
        if (file.header.version !== version || file.header.oldVersion !== this.manifest[index - 1]?.version)
          throw new Error("it is not the version that was stored");
        table = table ? await applyChanges(table, file.table, this.host.pause) : file.table;
        signatories.push(file.signature.signatory);
        this.host.knownTime.witness(file.issued);
      } catch (error) {
        if (error instanceof Revoked) this.forget();
        throw new Error(`the stored ${path} is not used: ${fileCause(error)}`);
      }
    }
    this.signatories = signatories;
    return table;
  }

  /** Reads the anchors and the CRL again. Throws `Revoked` or `Unanchored`, and gives the copy up, if a signer is. */
  async review(): Promise<void> {
    this.trust = new Trust(this.config);
    const signers = new Map(this.signatories.map((each) => [each.certificate.fingerprint256, each]));
    for (const signatory of signers.values()) {
      try {
        this.host.knownTime.witness(
          await this.trust.check(signatory, this.config.name, this.latest?.time ?? 0),
        );
      } catch (error) {
        if (error instanceof Revoked) this.forget();
        else if (error instanceof Unanchored) this.signatories = [];
        else continue;
        throw error;
      }
    }
  }

  text(url: string): Promise<string> {
    return fetchText(url, this.host.signal);
  }

  async download(url: string, label: string): Promise<Download | undefined> {
    const name = `${label.replaceAll("/", "-")}.part`;
    const path = join(this.directory, name);
    const discard = (): Promise<void> => rm(path, { force: true });
    const { maxSize } = this.config;
    const outcome = await fetchFile(url, path, maxSize, this.host.signal).catch(async (error: unknown) => {
      const cause = fileCause(error);
      // What arrived is kept for the next attempt, unless it is the trouble itself.
      if (error instanceof TooLarge || isFileError(error)) await discard();
      await this.sweep(name);
      throw new Error(
        error instanceof TooLarge ? `it is larger than ${maxSize} bytes; raise max-megabytes` : cause,
      );
    });
    if (outcome === "absent") return undefined;
    try {
      // The manifest gets this same reading. After a step, a second one could fail the check at the next start.
      const time = Date.now();
      const file = await this.read(path, time, this.host.knownTime.latest);
      return { ...file, discard, keep: (source) => this.keep(path, file, source, time) };
    } catch (error) {
      if (this.host.signal.aborted) throw error;
      await discard();
      // The two parts may have come from different files.
      if (outcome === "resumed") return this.download(url, label);
      throw error;
    }
  }

  private async read(path: string, time: number, passed?: number): Promise<CheckedFile> {
    const { name } = this.config;
    let issued = 0;
    const file = await readSigned(
      path,
      async (header, { signatory, signedAt = 0 }) => {
        if (header.name !== name) throw new Error(`it is the database ${header.name}, not ${name}`);
        const certified = await this.trust.check(signatory, name, time, passed);
        issued = signedAt <= time ? Math.max(certified, signedAt) : certified;
      },
      () => this.host.signal.throwIfAborted(),
    );
    return { ...file, issued };
  }

  private async keep(
    path: string,
    { header, signature, issued }: CheckedFile,
    source: string,
    time: number,
  ): Promise<void> {
    const kept = header.oldVersion === undefined ? 0 : this.manifest.length;
    const manifest = [...this.manifest.slice(0, kept), { version: header.version, source, time }];
    await moveDurably(path, join(this.directory, fileNames(manifest)[kept] ?? ""));
    this.state.writeNow(MANIFEST_NAME, manifest);
    this.manifest = manifest;
    this.installedAt = performance.now();
    this.host.knownTime.witness(issued);
    this.signatories = [...this.signatories.slice(0, kept), signature.signatory];
    await this.sweep();
  }

  /** The version goes too, since a stolen key may have signed one that no later version could pass. */
  private forget(): void {
    this.manifest = [];
    this.signatories = [];
  }

  /** Removes earlier versions and abandoned downloads. What stays is tried again next time. */
  private async sweep(spared?: string): Promise<void> {
    const wanted = [...fileNames(this.manifest), spared];
    const names = await readdir(this.directory).catch(() => []);
    const stale = names.filter((name) => OWN_FILE.test(name) && !wanted.includes(name));
    await Promise.allSettled(stale.map((name) => rm(join(this.directory, name))));
  }
}
