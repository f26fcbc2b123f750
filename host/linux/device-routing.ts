import { covers, type Eid, halves, ipEid } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { formatIp, type Ip } from "../../wire/ip.ts";
import { errorCode, errorMessage } from "../errors.ts";
import { localAddresses } from "../system/udp-socket.ts";
import type { Routing } from "../tunnels.ts";
import type { Libc } from "./libc.ts";
import { addHostAddress, addPlaceholderAddress, removeHostAddress } from "./links.ts";
import { addRoute, removeRoute } from "./routes.ts";

/** An address or a route of the device. */
interface Entry {
  /** How an error message names it. */
  readonly name: string;
  add(): void;
  remove(): void;
}

function attempt(action: "add" | "remove", entry: Entry): void {
  try {
    entry[action]();
  } catch (error) {
    const cause =
      errorCode(error) === "EEXIST"
        ? "it exists already; remove it, or use another table"
        : errorMessage(error);
    throw new Error(`cannot ${action} ${entry.name}: ${cause}`);
  }
}

/** The routes and addresses that the node has given a device. */
export class DeviceRouting {
  private readonly index: number;
  private readonly present = new Map<string, Entry>();

  constructor(
    private readonly libc: Libc,
    private readonly device: string,
    private readonly table: number | undefined,
  ) {
    this.index = libc.interfaceIndex(device);
  }

  /** Applies the new routes and addresses. If any of that fails, it restores the previous ones and throws. */
  change({ routes, ownPrefixes }: Routing): void {
    const before = new Map(this.present);
    try {
      this.applyEntries(
        new Map([...this.addressesIn(ownPrefixes), ...routes.flatMap((route) => this.routeEntries(route))]),
      );
    } catch (error) {
      try {
        this.applyEntries(before);
      } catch (second) {
        throw new Error(`${errorMessage(error)}; and while undoing the change, ${errorMessage(second)}`);
      }
      throw error;
    }
  }

  /** Adds before it removes, so that traffic which both settings cover never lacks a route. */
  private applyEntries(wanted: ReadonlyMap<string, Entry>): void {
    for (const [key, entry] of wanted) {
      if (this.present.has(key)) continue;
      attempt("add", entry);
      this.present.set(key, entry);
    }
    for (const [key, entry] of this.present) {
      if (wanted.has(key)) continue;
      attempt("remove", entry);
      this.present.delete(key);
    }
  }

  /**
   * The kernel routes for one configured route. A default route is added as its two halves (/1). They are
   * more specific than the machine's own default route, which can then stay for the outer packets.
   */
  private routeEntries(route: Eid): [string, Entry][] {
    const { libc, index, table } = this;
    return (route.length === 0 ? halves(route) : [route]).map((part) => [
      `route ${formatEid(part)}`,
      {
        name: `the route ${formatEid(route)}`,
        add: () => addRoute(libc, index, part, table),
        remove: () => removeRoute(libc, index, part, table),
      },
    ]);
  }

  /** The router's first address of each family in the prefixes. */
  private addressesIn(prefixes: readonly Eid[]): [string, Entry][] {
    const own = localAddresses().filter(
      ({ ip, device }) =>
        device !== this.device && prefixes.some((prefix) => covers(prefix, ipEid(prefix.iid, ip))),
    );
    return [4, 16]
      .flatMap((size) => own.find(({ ip }) => ip.length === size) ?? [])
      .map(({ ip }) => [`address ${formatIp(ip)}`, this.addressEntry(ip)]);
  }

  private addressEntry(ip: Ip): Entry {
    const { libc, index } = this;
    return {
      name: `the address ${formatIp(ip)}`,
      add: () => addHostAddress(libc, index, ip),
      remove: () => {
        // Linux drops a device's IPv4 routes along with its last IPv4 address.
        if (ip.length === 4) addPlaceholderAddress(libc, index);
        removeHostAddress(libc, index, ip);
      },
    };
  }
}
