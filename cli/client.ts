import { ask } from "../admin/control-socket.ts";
import type { Request } from "../admin/requests.ts";
import { findStateDir } from "../config/load.ts";

/** Sends a request to the node that runs with the configuration `file`, and yields the rows of its answer. */
export function askNode<Row>(file: string, request: Request): AsyncGenerator<Row> {
  return ask<Row>(findStateDir(file), request);
}

export async function askAll<Row>(file: string, request: Request): Promise<Row[]> {
  const rows: Row[] = [];
  for await (const row of askNode<Row>(file, request)) rows.push(row);
  return rows;
}
