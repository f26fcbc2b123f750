// A node that, at each SIGUSR2, gives its devices the routing that its file then has.
import { loadConfig } from "../../dist/config/load.js";
import { Source } from "../../dist/config/source.js";
import { startDaemon } from "../../dist/daemon/daemon.js";
import { routingOf } from "../../dist/daemon/routing.js";
import { SILENT } from "../../dist/host/system/log.js";

const load = () => loadConfig(Source.open(process.argv[2]), {});
const { node, ready } = await startDaemon(load(), SILENT);
process.on("SIGUSR2", () => {
  const { config } = load();
  try {
    for (const tunnel of config.tunnels) node.host.tunnels.reroute(tunnel.device, routingOf(config, tunnel));
    console.log("rerouted");
  } catch (error) {
    console.log(error.message);
  }
});
await ready;
console.log("ready");
