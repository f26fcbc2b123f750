import type { Config } from "../config/config.ts";
import type { Context } from "../host/context.ts";
import type { Machine } from "../host/machine.ts";
import { linkOf } from "../host/machine.ts";
import type { NerdCopies } from "../host/nerd-copies.ts";
import type { Tunnels } from "../host/tunnels.ts";
import { sitePrefixes } from "../mapserver/sites.ts";
import type { Eid } from "../wire/eid.ts";
import type { Cipher } from "../xtr/data/cipher.ts";
import { Decapsulator } from "../xtr/data/decapsulator.ts";
import { Encapsulator } from "../xtr/data/encapsulator.ts";
import { Framer } from "../xtr/data/framer.ts";
import type { Instance, Overlay } from "../xtr/data/instance.ts";
import { Losses } from "../xtr/data/losses.ts";
import { NativePrefixes } from "../xtr/data/native-prefixes.ts";
import { Output } from "../xtr/data/output.ts";
import { Reachability } from "../xtr/data/reachability.ts";
import { Solicitor } from "../xtr/etr/solicitor.ts";
import type { Requester } from "../xtr/itr/requester.ts";
import { Exports } from "./exports.ts";
import { knowsAllSites, makeNativeView } from "./native-view.ts";
import type { Systems } from "./systems.ts";

export interface DataPlaneParts {
  readonly systems: Systems;
  readonly requester: Requester;
  readonly tunnels: Tunnels;
  readonly nerd: NerdCopies | undefined;
  readonly cipher: Cipher;
  readonly machine: Pick<Machine, "links">;
  readonly hasUplink: () => boolean;
  /** Told of the source of each packet from the device. */
  readonly sawSource: (eid: Eid) => void;
  /** Told once a second of the destination of each route that has traffic. */
  readonly sawDestination: (eid: Eid) => void;
  /** Told now and then of the source of a packet from another router. */
  readonly sawRemote: (eid: Eid) => void;
}

/** The xTR's and PxTR's forwarding, wired to the node's devices and mapping systems. */
export class DataPlane {
  readonly decapsulator: Decapsulator;
  readonly solicitor: Solicitor;
  readonly reachability: Reachability;
  readonly losses: Losses;
  /** By device. */
  readonly exports = new Map<string, Exports>();
  private readonly instances: readonly Instance[];
  private native: NativePrefixes | undefined;
  private isLimited: boolean | undefined;

  constructor(
    context: Context,
    config: Config,
    private readonly parts: DataPlaneParts,
  ) {
    const { systems, requester, tunnels, nerd, cipher, machine } = parts;
    const overlay: Overlay = {
      systemFor: (eid) => systems.answering(eid),
      startCoreLookup: (eid) => systems.startCoreLookup(eid),
      afterCore: (eid, done) => systems.afterCore(eid, done),
      relyOn: (eid) => {
        systems.core.refresher.relyOn(eid);
        parts.sawDestination(eid);
      },
      isLocal: (eid) => systems.all.some(({ etr }) => etr.match(eid)),
      sawSource: parts.sawSource,
      inSites: (eid) => systems.all.some(({ sites }) => sites.spaceOf(eid)),
      isOwnAddress: (ip) => linkOf(ip, machine.links) !== undefined,
    };
    const reachability = new Reachability(context, requester, tunnels, config.probing);
    const instances = config.tunnels.map((tunnel) => ({ ...tunnel, device: tunnels.device(tunnel.device) }));
    this.reachability = reachability;
    this.losses = new Losses(context.clock);
    this.instances = instances;
    for (const instance of instances) {
      const { bypass } = instance.device;
      const native = bypass && new NativePrefixes(context, bypass, makeNativeView(systems, instance, nerd));
      this.native ??= native;
      const output = new Output(
        context,
        instance,
        new Framer(instance.instance, cipher, tunnels),
        reachability,
      );
      const encapsulator = new Encapsulator(context, {
        instance,
        overlay,
        output,
        reachability,
        nerd,
        native,
        losses: this.losses,
      });
      instance.device.onPacket((packet) => encapsulator.onPacket(packet));
    }
    for (const { instance, device } of config.tunnels) {
      const { exported } = tunnels.device(device);
      if (exported)
        this.exports.set(device, new Exports(context, instance, exported, { ...parts, reachability }));
    }
    this.solicitor = new Solicitor(context, parts.sawRemote);
    this.decapsulator = new Decapsulator(context, instances, overlay, this.solicitor, reachability);
    for (const { store, decent } of systems.all) {
      store.watch(({ origin, eid, before }) => {
        if (origin !== "local") this.native?.mappingChanged(eid);
        else this.native?.localChanged(eid);
        if (origin === "local" && before) this.solicitor.changed(eid);
      });
      decent.directory.watch({ changed: () => this.followDirectories(), restarted: () => undefined });
    }
    this.followDirectories();
  }

  /** The mapping systems have their new configuration already. */
  reconfigure({ tunnels }: Config): void {
    for (const [index, instance] of this.instances.entries()) {
      const { mtu, strict } = tunnels[index] ?? instance;
      Object.assign(instance, { mtu, strict });
    }
    this.isLimited = undefined;
    this.followDirectories();
    this.native?.review();
    for (const { routes } of this.exports.values()) routes.reviewAll();
  }

  /** @param moved the RLOCs in use have changed, and with them perhaps the locators that can be reached */
  followMachine(moved: boolean): void {
    this.reachability.followRlocs();
    for (const { routes, cutOff } of this.exports.values()) {
      cutOff.review();
      if (moved) routes.reviewAll();
    }
  }

  /** Lets everything outside the sites pass the tunnel by, while no EID can be there. */
  private followDirectories(): void {
    const { systems, nerd } = this.parts;
    const isLimited = !nerd && systems.all.every(knowsAllSites);
    if (isLimited === this.isLimited) return;
    this.isLimited = isLimited;
    const sites = sitePrefixes(
      systems.all.map(({ config }) => config),
      0,
    );
    for (const { device, petrs } of this.instances)
      device.bypass?.limitTo(isLimited && petrs.length === 0 ? sites : undefined);
  }
}
