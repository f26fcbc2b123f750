/** Works out which addresses the `rloc` setting stands for at present, and whether each can be used. */

import type { Link, LinkAddress, Machine } from "../host/machine.ts";
import { linkOf, linkProblem } from "../host/machine.ts";
import type { RlocSetting } from "../peer/rloc-setting.ts";
import { formatIp, type Ip, includesIp, isLinkLocal, isLoopback, isUnicast } from "../wire/ip.ts";
import type { Rloc } from "../xtr/etr/local-eid.ts";

/** One of the node's RLOCs, or an item of `rloc` that gives none at present. */
export interface RlocStatus {
  readonly setting: RlocSetting;
  readonly address: Ip | undefined;
  /** The interface that has the address. */
  readonly link: string | undefined;
  readonly state: "up" | "no-carrier" | "absent" | "failed";
  /** Unless it is up: what is wrong. */
  readonly problem: string | undefined;
}

/** RFC 4193. Such an address does not reach the Internet, so a global one is preferred. */
function isUniqueLocal(ip: Ip): boolean {
  return ip.length === 16 && ((ip[0] ?? 0) & 0xfe) === 0xfc;
}

function rank({ ip, state }: LinkAddress): number {
  return 2 * Number(state === "deprecated") + Number(isUniqueLocal(ip));
}

/**
 * One address of each family. Among equally good ones, an address that is `inUse` stays, since the kernel
 * lists a new IPv6 address before the older ones.
 */
function addressesOn(link: Link, { family }: RlocSetting, inUse: readonly Ip[]): Ip[] {
  const usable = link.addresses.filter(
    ({ ip, state }) =>
      state !== "tentative" && state !== "temporary" && isUnicast(ip) && !isLinkLocal(ip) && !isLoopback(ip),
  );
  const isNew = ({ ip }: LinkAddress): number => Number(!includesIp(inUse, ip));
  usable.sort((a, b) => rank(a) - rank(b) || isNew(a) - isNew(b));
  const sizes = family === undefined ? [4, 16] : [family === "ipv4" ? 4 : 16];
  return sizes.flatMap((size) => usable.find(({ ip }) => ip.length === size)?.ip ?? []);
}

/** The addresses that an item of `rloc` asks for. The machine need not have one that is written out. */
export function addressesOf(setting: RlocSetting, links: readonly Link[], inUse: readonly Ip[] = []): Ip[] {
  if (setting.address) return [setting.address];
  const link = links.find(({ name }) => name === setting.interface);
  return link ? addressesOn(link, setting, inUse) : [];
}

function withoutAddress(setting: RlocSetting, links: readonly Link[]): RlocStatus {
  const link = links.find(({ name }) => name === setting.interface);
  const family = { ipv4: "IPv4 ", ipv6: "IPv6 ", both: "" }[setting.family ?? "both"];
  const problem = link
    ? `${link.name} has no usable ${family}address`
    : `this machine has no interface ${setting.interface}`;
  return { setting, address: undefined, link: link?.name, state: "absent", problem };
}

function statusOf(
  setting: RlocSetting,
  address: Ip,
  machine: Pick<Machine, "links" | "cannotListen">,
): RlocStatus {
  const link = machine.links.find(({ name }) => name === setting.interface) ?? linkOf(address, machine.links);
  const found = { setting, address, link: link?.name };
  const failure = machine.cannotListen(address);
  if (failure?.kind === "failed") return { ...found, state: "failed", problem: failure.cause };
  if (failure)
    return { ...found, state: "absent", problem: `${formatIp(address)} is not an address of this machine` };
  const problem = link && linkProblem(link.name, machine.links);
  return { ...found, state: problem ? "no-carrier" : "up", problem };
}

/** In the order of the settings. An address that two of them give counts once, for the first. */
export function findRlocs(
  settings: readonly RlocSetting[],
  machine: Pick<Machine, "links" | "cannotListen">,
  inUse: readonly Ip[] = [],
): RlocStatus[] {
  const seen: Ip[] = [];
  return settings.flatMap((setting) => {
    const addresses = addressesOf(setting, machine.links, inUse);
    if (addresses.length === 0) return [withoutAddress(setting, machine.links)];
    const fresh = addresses.filter((address) => !includesIp(seen, address));
    seen.push(...fresh);
    return fresh.map((address) => statusOf(setting, address, machine));
  });
}

/**
 * The RLOCs that the node registers and sends from. Those without carrier are left out, unless none has any.
 * So a router with one uplink changes nothing while its cable is out.
 */
export function rlocsInUse(statuses: readonly RlocStatus[]): Rloc[] {
  const wanted = statuses.some(({ state }) => state === "up") ? "up" : "no-carrier";
  return statuses.flatMap(({ address, state, setting: { priority, weight } }) =>
    address && state === wanted ? [{ address, priority, weight }] : [],
  );
}
