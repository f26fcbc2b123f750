import type { Config } from "../config/config.ts";
import type { Context } from "../host/context.ts";
import type { NerdCopies } from "../host/nerd-copies.ts";
import type { Tunnels } from "../host/tunnels.ts";
import type { Cipher } from "../xtr/data/cipher.ts";
import { Decapsulator } from "../xtr/data/decapsulator.ts";
import { Encapsulator } from "../xtr/data/encapsulator.ts";
import { Framer } from "../xtr/data/framer.ts";
import type { Overlay } from "../xtr/data/instance.ts";
import { Output } from "../xtr/data/output.ts";
import { Reachability } from "../xtr/data/reachability.ts";
import { Solicitor } from "../xtr/etr/solicitor.ts";
import type { Requester } from "../xtr/itr/requester.ts";
import type { Systems } from "./systems.ts";

export interface DataPlaneParts {
  readonly systems: Systems;
  readonly requester: Requester;
  readonly tunnels: Tunnels;
  readonly nerd: NerdCopies | undefined;
  readonly cipher: Cipher;
}

/** The xTR's and PxTR's forwarding, wired to the node's devices and mapping systems. */
export class DataPlane {
  readonly decapsulator: Decapsulator;
  readonly solicitor: Solicitor;

  constructor(
    context: Context,
    config: Config,
    { systems, requester, tunnels, nerd, cipher }: DataPlaneParts,
  ) {
    const overlay: Overlay = {
      systemFor: (eid) => systems.answering(eid),
      startCoreLookup: (eid) => systems.startCoreLookup(eid),
      afterCore: (eid, done) => systems.afterCore(eid, done),
      relyOn: (eid) => systems.core.refresher.relyOn(eid),
      isLocal: (eid) => systems.all.some(({ etr }) => etr.match(eid)),
      inSites: (eid) => systems.all.some(({ sites }) => sites.spaceOf(eid)),
    };
    const reachability = new Reachability(context, requester, tunnels, config.probing);
    const instances = config.tunnels.map((tunnel) => ({ ...tunnel, device: tunnels.device(tunnel.device) }));
    for (const instance of instances) {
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
      });
      instance.device.onPacket((packet) => encapsulator.onPacket(packet));
    }
    this.solicitor = new Solicitor(context);
    this.decapsulator = new Decapsulator(context, instances, overlay, this.solicitor);
    for (const { store } of systems.all) {
      store.watch(({ origin, eid, before }) => origin === "local" && before && this.solicitor.changed(eid));
    }
  }
}
