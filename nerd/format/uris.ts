/**
 * The paths at which a server offers a database's files, relative to the base distribution URI and the
 * database's name (RFC 6837 §4).
 */
import { isNewer, parseVersion } from "./header.ts";

export const VERSION_PATH = "current/version";
export const ENTIRE_PATH = "current/entiredb";

export function changesPath(from: number, to: number | "current" = "current"): string {
  return `${to}/changes/${from}`;
}

export interface ChangeFile {
  readonly from: number;
  readonly to: number;
  readonly file: string;
}

/** What a server has of one database. */
export interface Listing {
  readonly version: number;
  readonly entire: string;
  readonly changes: readonly ChangeFile[];
}

export type Resource = { readonly text: string } | { readonly file: string } | { readonly redirect: string };

/** Of the change files that start at version `from`, the one that leads to the newest published version. */
export function furthest({ changes, version }: Listing, from: number): ChangeFile | undefined {
  let best: ChangeFile | undefined;
  for (const change of changes)
    if (change.from === from && !isNewer(change.to, version) && (!best || isNewer(change.to, best.to)))
      best = change;
  return best;
}

/** What to answer to a request for `path`. Redirects are relative, so that they also work behind a proxy. */
export function resourceAt(listing: Listing, path: string): Resource | undefined {
  if (path === VERSION_PATH) return { text: `${listing.version}\n` };
  if (path === ENTIRE_PATH) return { file: listing.entire };
  const from = parseVersion(/^current\/changes\/(\d+)$/.exec(path)?.[1] ?? "");
  if (from === undefined) return listing.changes.find(({ from, to }) => changesPath(from, to) === path);
  const change = furthest(listing, from);
  if (!change || change.to === listing.version) return change;
  return { redirect: `../../${changesPath(from, change.to)}` };
}
