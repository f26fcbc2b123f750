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
import type { Download, StoredCopy } from "./follower.ts";
import { fetchFile, fetchText, TooLarge } from "./http-client.ts";

const MANIFEST_NAME = "manifest";
/**
 * Lists the entire database, and then each change file. `time` is the wall clock's reading when the file
 * passed its checks.
 */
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
  /** The latest of the dates on which the file was signed and its certificates and their CRLs were issued. */
  readonly issued: number;
}

export class Copy implements StoredCopy {
  private readonly state: StateDir;
  private manifest: Manifest;
  private trust: Trust;
  /** Who signed each file of the manifest. Empty while the copy is not in use. */
  private signatories: Signatory[] = [];
  /** When the latest file was installed, on the monotonic clock. Undefined if an earlier run installed it. */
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

  /**
   * Milliseconds since the latest file was installed. Undefined if an earlier run installed it at a time that
   * the wall clock now puts in the future.
   */
  get age(): number | undefined {
    if (this.installedAt !== undefined) return performance.now() - this.installedAt;
    const age = this.latest && Date.now() - this.latest.time;
    return age !== undefined && age >= 0 ? age : undefined;
  }

  get changeFileCount(): number {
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

  /**
   * Reads the stored files, and checks each again. Dates are checked as of the time when the file was
   * installed, so the copy stays usable if its certificate expires while the sources cannot be reached.
   */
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
        this.host.knownTime.advanceTo(file.issued);
      } catch (error) {
        if (error instanceof Revoked) this.forget();
        throw new Error(`the stored ${path} is not used: ${fileCause(error)}`);
      }
    }
    this.signatories = signatories;
    return table;
  }

  /**
   * Reads the anchors and the CRLs again, and checks the stored files' signers against them. If a signer is
   * now revoked or leads to no anchor, it stops using the copy and throws `Revoked` or `Unanchored`.
   */
  async recheckSigners(): Promise<void> {
    this.trust = new Trust(this.config);
    const signers = new Map(this.signatories.map((each) => [each.certificate.fingerprint256, each]));
    for (const signatory of signers.values()) {
      try {
        this.host.knownTime.advanceTo(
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
      // Keep the partial file so that the next attempt can resume, unless it is too large or the disk failed.
      if (error instanceof TooLarge || isFileError(error)) await discard();
      await this.removeStaleFiles(name);
      throw new Error(
        error instanceof TooLarge ? `it is larger than ${maxSize} bytes; raise max-megabytes` : cause,
      );
    });
    if (outcome === "absent") return undefined;
    try {
      // Read the clock once, for both the check and the manifest. If the clock were set between two readings,
      // the manifest could get a time at which the file fails its check at the next start.
      const time = Date.now();
      const file = await this.read(path, time, this.host.knownTime.latest);
      return { ...file, discard, keep: (source) => this.keep(path, file, source, time) };
    } catch (error) {
      if (this.host.signal.aborted) throw error;
      await discard();
      // The file on the server may have changed between the two parts, so download it again from the start.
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
    this.host.knownTime.advanceTo(issued);
    this.signatories = [...this.signatories.slice(0, kept), signature.signatory];
    await this.removeStaleFiles();
  }

  /**
   * Drops the copy after a revocation. Its version is forgotten too, because a stolen key may have signed a
   * version so high that no genuine one would ever count as newer.
   */
  private forget(): void {
    this.manifest = [];
    this.signatories = [];
  }

  /**
   * Removes earlier versions and abandoned downloads. A file that cannot be removed is tried again next time.
   */
  private async removeStaleFiles(except?: string): Promise<void> {
    const wanted = [...fileNames(this.manifest), except];
    const names = await readdir(this.directory).catch(() => []);
    const stale = names.filter((name) => OWN_FILE.test(name) && !wanted.includes(name));
    await Promise.allSettled(stale.map((name) => rm(join(this.directory, name))));
  }
}
