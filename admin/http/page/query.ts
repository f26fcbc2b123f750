/** The page's state, which is all in its address. */

const LISTS = ["registrations", "mappings", "cache"] as const;
export type ListName = (typeof LISTS)[number];

/** Longer than any EID. */
export const MAX_SEARCH = 300;

export interface Query {
  readonly search: string;
  /** For each list, how many items come before the first to look at. */
  readonly starts: Readonly<Partial<Record<ListName, number>>>;
}

export function readQuery(parameters: URLSearchParams): Query {
  const starts = LISTS.map((list) => [list, Number(parameters.get(list))] as const);
  return {
    search: (parameters.get("q") ?? "").trim().slice(0, MAX_SEARCH),
    starts: Object.fromEntries(starts.filter(([, start]) => Number.isSafeInteger(start) && start > 0)),
  };
}

/** Whether only the first rows of each list are read. */
export function isPlain({ search, starts }: Query): boolean {
  return search === "" && Object.keys(starts).length === 0;
}

/** It is relative, so that the page works under a proxy's path. */
export function linkTo({ search, starts }: Query, list: ListName, start: number): string {
  const parameters = new URLSearchParams(search ? { q: search } : {});
  for (const [name, value] of Object.entries({ ...starts, [list]: start }))
    if (value > 0) parameters.set(name, String(value));
  return `?${parameters}#${list}`;
}
