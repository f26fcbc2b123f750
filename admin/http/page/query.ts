/** The page's search text and paging positions, all of which are kept in the URL's query string. */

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

/** Whether the query has no search and no paging, so that only the first rows of each list are read. */
export function isFirstPage({ search, starts }: Query): boolean {
  return search === "" && Object.keys(starts).length === 0;
}

/** The link is relative, so that the page also works under a path prefix behind a reverse proxy. */
export function linkTo({ search, starts }: Query, list: ListName, start: number): string {
  const parameters = new URLSearchParams(search ? { q: search } : {});
  for (const [name, value] of Object.entries({ ...starts, [list]: start }))
    if (value > 0) parameters.set(name, String(value));
  return `?${parameters}#${list}`;
}
