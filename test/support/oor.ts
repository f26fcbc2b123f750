// Open Overlay Router, from the binary that OOR_BINARY names.
import { join } from "node:path";
import { KEY } from "./peer.ts";

const lines = (...parts) => `${parts.flat().join("\n")}\n`;

export function mapServerConf(device, prefixes, key = KEY) {
  const site = (prefix) =>
    `lisp-site {\n eid-prefix = ${prefix}\n key-type = 1\n key = ${key}\n iid = 0\n accept-more-specifics = true\n}`;
  return lines("operating-mode = MS", `control-iface = ${device}`, prefixes.map(site));
}

export function xtrConf(rloc, eids, server) {
  const mapping = (eid) =>
    `database-mapping {\n eid-prefix = ${eid}\n iid = 0\n rloc-address {\n  address = ${rloc}\n  priority = 1\n  weight = 100\n }\n}`;
  return lines(
    "operating-mode = xTR",
    "encapsulation = LISP",
    `map-resolver = { ${server} }`,
    `map-server {\n address = ${server}\n key-type = 1\n key = ${KEY}\n proxy-reply = on\n}`,
    "rloc-probing {\n rloc-probe-interval = 5\n rloc-probe-retries = 2\n rloc-probe-retries-interval = 1\n}",
    eids.map(mapping),
  );
}

/** The command that runs it with a /var/run and a log of its own. It changes routes and rules, so only in a namespace. */
export function oorCommand(binary, directory, conf) {
  const script = 'mount -t tmpfs none /var/run && mount -t tmpfs none /var/log && exec "$@"';
  return ["unshare", "--mount", "sh", "-c", script, "sh", binary, "-f", join(directory, conf)];
}
