import type { Subject, Target } from "../target.ts";
import { DncpSubject } from "./dncp.ts";
import { LispSubject } from "./lisp.ts";
import { ScspSubject } from "./scsp.ts";
import { address, DOMAIN, fingerprintOf, settingsAt } from "./settings.ts";
import { TunnelSubject } from "./tunnel.ts";
import { World } from "./world.ts";

type Kind = keyof ReturnType<typeof settingsAt>;

/** Starts a node of each kind, at the host number that is its key. */
function populate(world: World, kinds: Readonly<Record<number, Kind>>): void {
  world.publish(`0.${DOMAIN}`, address(1), address(2));
  world.publish(`1.${DOMAIN}`, address(2));
  for (const [host, kind] of Object.entries(kinds)) {
    const settings = settingsAt(Number(host))[kind];
    world.add(settings, new Map([["certificate", fingerprintOf(Number(host))]]));
  }
}

function target(name: string, share: number, open: (world: World) => Subject): Target {
  return { name: `node-${name}`, share, batch: 4000, open: (dice) => open(new World(dice)) };
}

function lisp(name: string, share: number, kinds: Readonly<Record<number, Kind>>): Target {
  return target(name, share, (world) => new LispSubject(world, () => populate(world, kinds)));
}

function dncp(kind: "dncp" | "consensus", share: number): Target {
  return target(kind, share, (world) => {
    populate(world, { 1: kind, 2: kind });
    return new DncpSubject(world, kind === "dncp" ? [] : [{ fingerprint: fingerprintOf(7), name: "seven" }]);
  });
}

export const NODES: readonly Target[] = [
  lisp("push", 90, { 1: "push", 2: "push", 3: "outsider", 4: "client" }),
  lisp("underlay", 30, { 1: "underlay", 2: "underlay" }),
  lisp("pull", 90, { 1: "pull", 2: "pull", 3: "pull", 4: "outsider" }),
  lisp("sec-push", 30, { 1: "securePush", 2: "securePush", 3: "outsider" }),
  lisp("sec-pull", 40, { 1: "securePull", 2: "securePull", 3: "securePull" }),
  target("tunnel", 130, (world) => {
    return new TunnelSubject(world, () =>
      populate(world, { 1: "tunnel", 2: "tunnel", 3: "tunnel", 8: "server" }),
    );
  }),
  target("scsp", 20, (world) => {
    const kind = world.dice.pick(["scsp", "scspPush", "scspPull"] as const);
    return new ScspSubject(world, () => populate(world, { 1: kind, 2: kind, 3: "outsider" }));
  }),
  dncp("dncp", 20),
  dncp("consensus", 12),
];
