import type { Timing } from "../../host/context.ts";
import type { Host } from "../../host/host.ts";
import type { Streams } from "../../host/streams.ts";
import type { MapServer } from "../../mapserver/map-server.ts";
import type { Relay } from "../../mapserver/relay.ts";
import type { DenyList } from "../../peer/deny-list.ts";
import type { MappingStore } from "../../store/store.ts";
import type { Key } from "../../wire/auth.ts";
import type { Registrar } from "../../xtr/etr/registrar.ts";
import type { Directories } from "../directories.ts";
import type { PeerName } from "../dns/peer-names.ts";
import type { SystemSettings } from "./settings.ts";

export interface DncpConfig {
  /** None where they are chosen from the group or the sets. */
  readonly peers: readonly PeerName[];
  /** Where peers are also found by multicast. */
  readonly device: string | undefined;
  readonly readOnly: boolean;
  /** RFC 7787 §8. Certificates and keys are PEM. */
  readonly trust:
    | { readonly method: "psk"; readonly keys: readonly Key[] }
    | { readonly method: "pki"; readonly cert: string; readonly key: string; readonly ca: string }
    | {
        readonly method: "consensus";
        readonly identity: { readonly cert: string; readonly key: string } | undefined;
        readonly trusted: readonly string[];
        readonly firstUse: boolean;
      };
}

/** What DNCP uses of the node. */
export interface DncpParts {
  readonly host: Host;
  readonly streams: Streams;
  readonly xtrId: Uint8Array;
  readonly timing: Timing;
  readonly denyList: DenyList;
  /** The core mapping system, which is the one that the members compare. */
  readonly system: {
    readonly config: SystemSettings;
    readonly decent: Directories;
    readonly store: MappingStore;
    readonly registrar: Pick<Registrar, "registrations">;
    readonly mapServer: MapServer | undefined;
    readonly relay: Pick<Relay, "holds"> | undefined;
  };
}
