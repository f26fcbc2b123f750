// Where each packet belongs, worked out from a plain list of who has which prefix. It shares no code with the nodes.
import { Address4, Address6 } from "ip-address";
import { isIpv6, uplinkOf } from "./network.ts";

const bitsByAddress = new Map();

function bitsOf(address) {
  if (!bitsByAddress.has(address))
    bitsByAddress.set(address, new (isIpv6(address) ? Address6 : Address4)(address).binaryZeroPad());
  return bitsByAddress.get(address);
}

function contains(prefix, address) {
  const [base, length] = prefix.split("/");
  return (
    isIpv6(base) === isIpv6(address) && bitsOf(address).startsWith(bitsOf(base).slice(0, Number(length)))
  );
}

export const isGroup = (text) => text.includes("232.");

export class Model {
  /** `{ eid, router, system }`, where the system is "core" or "west". */
  claims = [];
  /** `{ a, b, oneWay, port }`: nothing passes from address a to b, or to that port of it, nor back unless it is one way. */
  cuts = [];

  constructor(routers) {
    this.routers = routers;
    for (const router of routers)
      for (const eid of router.homes) this.claims.push({ eid, router, system: "core" });
  }

  plugged({ addresses, unplugged }) {
    return addresses.filter((address) => !unplugged.has(uplinkOf(address)));
  }

  /** The addresses of `to` that `from` has a working path to. */
  locatorsFor(from, to) {
    const isCut = (x, y) => this.cuts.some(({ a, b }) => (a === x && b === y) || (a === y && b === x));
    return this.plugged(to).filter((remote) =>
      this.plugged(from).some((local) => isIpv6(local) === isIpv6(remote) && !isCut(local, remote)),
    );
  }

  /** Where a packet from `source` behind `sender` belongs: a list of routers, or "native" where it has no mapping. */
  expected(sender, source, destination) {
    const lans = this.routers.flatMap((router) =>
      router.unplugged.has("lan") ? [] : [{ eid: router.lan, router, system: "core" }],
    );
    const live = [...this.claims, ...lans].filter(
      ({ router, system }) => router.up && (system === "core" || sender.inLayer),
    );
    if (isGroup(destination)) {
      const joins = live.filter(({ eid }) =>
        [`(*, ${destination})`, `(${source}, ${destination})`].includes(eid),
      );
      return [...new Set(joins.map(({ router }) => router))]
        .filter((router) => router !== sender)
        .sort((a, b) => a.n - b.n);
    }
    // The longest prefix, and in a tie the core's.
    const rank = ({ eid, system }) => Number(eid.split("/")[1]) * 2 + Number(system === "core");
    const matches = live.filter(({ eid }) => !isGroup(eid) && contains(eid, destination));
    const [best] = matches.sort((a, b) => rank(b) - rank(a));
    return best ? [best.router] : "native";
  }
}
