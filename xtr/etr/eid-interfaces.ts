import type { Log } from "../../host/host.ts";
import type { Machine } from "../../host/machine.ts";
import { linkProblem } from "../../host/machine.ts";
import { eidKey } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import type { EidOptions } from "./local-eid.ts";
import type { Registrar } from "./registrar.ts";

export interface EidInterfacesParts {
  readonly machine: Pick<Machine, "links">;
  readonly log: Log;
  readonly registrar: Pick<Registrar, "get" | "remove">;
  /** The configuration's EIDs. */
  readonly eids: () => readonly EidOptions[];
  readonly register: (options: EidOptions) => void;
}

/**
 * Withdraws an EID while its interface does not work, so that the site's other router gets the traffic
 * (RFC 9300 §11).
 */
export class EidInterfaces {
  private withdrawn = new Set<string>();

  constructor(private readonly parts: EidInterfacesParts) {}

  /** Why the EID is not registered, if its interface is the cause. */
  problemOf({ interface: name }: EidOptions): string | undefined {
    return name === undefined ? undefined : linkProblem(name, this.parts.machine.links);
  }

  /** It acts only where an interface has changed, so that it does not undo an `eid remove`. */
  update(): void {
    const { eids, registrar, register, log } = this.parts;
    const former = this.withdrawn;
    this.withdrawn = new Set();
    for (const options of eids()) {
      const problem = this.problemOf(options);
      if (!problem && former.size === 0) continue;
      const { eid } = options;
      const key = eidKey(eid);
      if (problem) this.withdrawn.add(key);
      if (problem && !former.has(key)) {
        log.warn({ eid: formatEid(eid) }, `an EID is withdrawn: ${problem}`);
        registrar.remove(eid);
      } else if (!problem && former.has(key)) {
        log.info({ eid: formatEid(eid), interface: options.interface }, "an EID is registered again");
        if (!registrar.get(eid)) register(options);
      }
    }
  }
}
