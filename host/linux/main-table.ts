import type { Libc } from "./libc.ts";
import { type KernelRoute, listRoutes, MAIN_TABLE, RouteProtocol } from "./routes.ts";

const MAX_ROUTES = 10_000;
const READ_ALWAYS: readonly number[] = Object.values(RouteProtocol);

/**
 * Reads the main routing table. A router with a full BGP table has too many routes to read after each change.
 * There, only those that do not come from a routing daemon are read.
 */
export class MainTable {
  isPartial = false;

  constructor(private readonly libc: Libc) {}

  /** Whether `read` would give this route. */
  includes({ table, protocol }: KernelRoute): boolean {
    return table === MAIN_TABLE && (!this.isPartial || READ_ALWAYS.includes(protocol));
  }

  read(): KernelRoute[] {
    if (this.isPartial)
      return READ_ALWAYS.flatMap((protocol) => [...listRoutes(this.libc, MAIN_TABLE, protocol)]);
    const routes: KernelRoute[] = [];
    for (const route of listRoutes(this.libc, MAIN_TABLE)) {
      this.isPartial = routes.push(route) > MAX_ROUTES;
      if (this.isPartial) break;
    }
    return this.isPartial ? this.read() : routes;
  }
}
