import type { Libc } from "./libc.ts";
import { type KernelRoute, listRoutes, MAIN_TABLE, RouteProtocol, RouteType } from "./routes.ts";

const MAX_ROUTES = 1000;
const READ_ALWAYS: readonly number[] = Object.values(RouteProtocol);
/** The longest prefix of a routing daemon's that is read from a large table. */
const WIDE = 8;
const { unicast, blackhole, unreachable, prohibit } = RouteType;
const COPIED_TYPES: readonly number[] = [unicast, blackhole, unreachable, prohibit, RouteType.throw];

/**
 * Reads the main routing table. A router that runs a routing daemon may have too many routes to read after each
 * change. There, only the daemon's widest routes are read, such as a default route, and only when one has changed.
 */
export class MainTable {
  isPartial = false;
  private wide: readonly KernelRoute[] | undefined;

  constructor(private readonly libc: Libc) {}

  /** Takes note of a route that has come or gone. Returns whether `read` gives such a route. */
  noteChange({ table, protocol, prefix }: KernelRoute): boolean {
    if (table !== MAIN_TABLE) return false;
    if (!this.isPartial || READ_ALWAYS.includes(protocol)) return true;
    if (prefix.length <= WIDE) this.wide = undefined;
    return prefix.length <= WIDE;
  }

  /** Of routes with the same prefix and metric, the preferred one comes first. */
  read(): KernelRoute[] {
    return (this.readAll() ?? this.readPart())
      .filter(({ type }) => COPIED_TYPES.includes(type))
      .sort((a, b) => (b.preference ?? 0) - (a.preference ?? 0));
  }

  /** The kernel has dropped the routes through these interfaces, which it does without a message. */
  forgetThrough(isGone: (device: number) => boolean): void {
    this.wide = this.wide?.filter(({ hops }) => !hops.some(({ device }) => isGone(device)));
  }

  private readAll(): KernelRoute[] | undefined {
    const routes: KernelRoute[] = [];
    for (const route of this.isPartial ? [] : listRoutes(this.libc, MAIN_TABLE)) {
      this.isPartial = routes.push(route) > MAX_ROUTES;
      if (this.isPartial) break;
    }
    return this.isPartial ? undefined : routes;
  }

  private readPart(): KernelRoute[] {
    const { libc } = this;
    this.wide ??= [...listRoutes(libc, MAIN_TABLE, 0, (length) => length <= WIDE)].filter(
      ({ protocol }) => !READ_ALWAYS.includes(protocol),
    );
    return [...READ_ALWAYS.flatMap((protocol) => [...listRoutes(libc, MAIN_TABLE, protocol)]), ...this.wide];
  }
}
