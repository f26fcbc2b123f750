/** The LISP Internet Groper (RFC 6835). */

import { lookup } from "node:dns/promises";
import type { LigResult } from "../../admin/requests.ts";
import { errorCode, errorMessage } from "../../host/errors.ts";
import { DgramTransport } from "../../host/system/dgram-transport.ts";
import { SystemRandom } from "../../host/system/random.ts";
import { peerIp, sourceAddressFor } from "../../host/system/udp-socket.ts";
import { ipAddress } from "../../wire/address.ts";
import { Key } from "../../wire/auth.ts";
import { Reader, WireError } from "../../wire/bytes.ts";
import { describeRecord } from "../../wire/describe.ts";
import { writeEncapsulatedRequest } from "../../wire/ecm.ts";
import { type Eid, Family, firstAddress } from "../../wire/eid.ts";
import { formatEid, parseEid } from "../../wire/eid-text.ts";
import { randomNonce, sameNonce } from "../../wire/header.ts";
import { type Endpoint, formatEndpoint, formatIp, type Ip, TextError } from "../../wire/ip.ts";
import { recordsAnswering } from "../../wire/map-reply.ts";
import type { MapRequest } from "../../wire/map-request.ts";
import { readMessage } from "../../wire/message.ts";
import { makeOtk, protectRequest, verifyReply } from "../../wire/otk.ts";
import { readKeyFile } from "../key-file.ts";
import { type JsonOption, type LayerOption, printEither, recordLines } from "../output.ts";

/** RFC 9301 §5.3: no more than one request a second. */
const WAIT = 1000;

interface QueryOptions {
  readonly source?: Eid;
  readonly bind?: Ip;
  readonly count?: number;
  /** Makes it a Protected Map-Request. */
  readonly secKey?: Key | undefined;
}

interface LigOptions extends QueryOptions, JsonOption, LayerOption {
  readonly resolver?: Endpoint | { readonly name: string; readonly port: number };
  readonly config?: string;
  readonly refresh?: boolean;
  readonly key?: string;
  readonly keyFile?: string;
  readonly keyId?: number;
}

/** Returns the answer in a datagram, or a description of the datagram if it does not answer the request. */
function readAnswer(
  reader: Reader,
  request: MapRequest,
  eid: Eid,
  otk: Uint8Array | undefined,
): Pick<LigResult, "records" | "protected" | "etrCantSign"> | string {
  try {
    const reply = readMessage(reader);
    if (reply.type !== "map-reply" || !sameNonce(reply.nonce, request.nonce))
      return "a message with another nonce";
    const verdict = otk && verifyReply(reply, otk);
    if (verdict && "reason" in verdict) return `a Map-Reply that ${verdict.cause}`;
    const records = recordsAnswering((verdict ?? reply).records, eid).map(describeRecord);
    if (records.length > 0)
      return verdict ? { records, protected: true, etrCantSign: verdict.etrCantSign } : { records };
    if (verdict?.overclaimed)
      return `a Map-Reply for ${formatEid(verdict.overclaimed)}, which its Map-Server does not vouch for`;
    const named = reply.records.map((record) => formatEid(record.eid)).join(", ");
    return `a Map-Reply for ${named || "nothing"}, which does not cover it`;
  } catch (error) {
    if (error instanceof WireError) return `a message that could not be read (${error.message})`;
    throw error;
  }
}

async function bindFor(
  transport: DgramTransport,
  resolver: Endpoint,
  bind: Ip | undefined,
): Promise<Endpoint> {
  if (bind && bind.length !== resolver.ip.length) {
    throw new TextError("--bind and --resolver differ in address family; use one family for both");
  }
  try {
    return await transport.bind({ ip: bind ?? (await sourceAddressFor(resolver.ip)), port: 0 });
  } catch (error) {
    const from = bind ? ` from ${formatIp(bind)}` : "";
    throw new Error(
      `cannot send to ${formatIp(resolver.ip)}${from}: ${errorCode(error) ?? errorMessage(error)}`,
    );
  }
}

/** Asks a Map-Resolver from an ephemeral port, so that it also works on a machine where a node is running. */
export async function query(eid: Eid, resolver: Endpoint, options: QueryOptions = {}): Promise<LigResult> {
  const { count = 3, source: sourceEid, secKey } = options;
  const transport = new DgramTransport();
  const local = await bindFor(transport, resolver, options.bind);
  const random = new SystemRandom();
  const nonce = randomNonce(random);
  const itrRlocs = [ipAddress(local.ip)];
  const request: MapRequest = {
    type: "map-request",
    flags: 0,
    nonce,
    sourceEid,
    itrRlocs,
    records: [{ eid }],
  };
  const otk = secKey && makeOtk(random);
  const ad = secKey && otk && protectRequest(otk, secKey, nonce);
  let timer: NodeJS.Timeout | undefined;
  let sentAt = 0;
  let advice = `check that a node runs there, that UDP gets through both ways, and ${secKey ? "that it has this lisp-sec key" : "whether it requires LISP-SEC (--key)"}`;
  const result = new Promise<LigResult>((resolve, reject) => {
    transport.onSendError((to, cause) => reject(new Error(`cannot send to ${formatEndpoint(to)}: ${cause}`)));
    transport.onDatagram(({ buffer, start, end, from }) => {
      const rtt = Number((performance.now() - sentAt).toFixed(3));
      const answer = readAnswer(new Reader(buffer, start, end), request, eid, otk);
      if (typeof answer === "string") advice = `${formatIp(from.ip)} sent ${answer}`;
      else resolve({ query: formatEid(eid), from: formatIp(from.ip), rtt, ...answer });
    });
    const send = (left: number): void => {
      if (left === 0) {
        reject(new Error(`no answer for ${formatEid(eid)} from ${formatEndpoint(resolver)}; ${advice}`));
        return;
      }
      writeEncapsulatedRequest(transport.begin(), request, local.port, resolver.ip, ad);
      sentAt = performance.now();
      transport.send(local, resolver);
      timer = setTimeout(send, WAIT, left - 1);
    };
    send(count);
  });
  try {
    return await result;
  } finally {
    clearTimeout(timer);
    await transport.close();
  }
}

async function throughNode(text: string, file: string, refresh: boolean, layer?: string): Promise<LigResult> {
  const { askNode } = await import("../client.ts");
  if (text === "self" || text === "self6") {
    const family = text === "self" ? Family.ipv4 : Family.ipv6;
    for await (const row of askNode<{ eid: string }>(file, { command: "show", topic: "eids", layer })) {
      const eid = row.eid.includes("'") ? undefined : parseEid(row.eid);
      if (eid?.family === family) return throughNode(formatEid(firstAddress(eid)), file, true, layer);
    }
    throw new Error(`the node registers no ${text === "self" ? "IPv4" : "IPv6"} EID`);
  }
  parseEid(text);
  for await (const result of askNode<LigResult>(file, { command: "lig", eid: text, refresh, layer }))
    return result;
  throw new Error("the node gave no answer");
}

export function ligLines({
  query: asked,
  from,
  database,
  rtt,
  records,
  protected: verified,
  etrCantSign,
}: LigResult): string[] {
  const how = database
    ? `from the NERD database ${database}`
    : rtt === undefined
      ? `from the map-cache, as ${from} gave it`
      : `from ${from} in ${rtt.toFixed(1)} ms`;
  const notes = etrCantSign ? ["An ETR of this EID cannot sign, and only a plain request reaches it."] : [];
  return [
    `Map-Reply for ${asked} ${how}${verified ? ", authenticated" : ""}`,
    ...records.flatMap(recordLines),
    ...notes,
  ];
}

function secKeyOf({ key, keyFile, keyId }: LigOptions): Key | undefined {
  const secret = keyFile === undefined ? key : readKeyFile(keyFile);
  if (secret === "") throw new TextError("the key is empty; give the resolver's lisp-sec key");
  if (secret === undefined && keyId !== undefined) throw new TextError("--key-id needs --key or --key-file");
  return secret === undefined ? undefined : new Key(keyId ?? 0, secret);
}

/** A name is looked up as the machine's other programs would look it up. */
async function endpointsOf(
  resolver: NonNullable<LigOptions["resolver"]>,
  bind: Ip | undefined,
): Promise<Endpoint[]> {
  if ("ip" in resolver) return [resolver];
  try {
    const found = await lookup(resolver.name, { all: true, family: bind ? (bind.length === 4 ? 4 : 6) : 0 });
    return found.map(({ address }) => ({ ip: peerIp(address), port: resolver.port }));
  } catch (error) {
    throw new Error(
      `cannot find the address of ${resolver.name}: ${errorCode(error) ?? errorMessage(error)}`,
    );
  }
}

/** Asks each address in turn until one answers. */
async function queryAny(eid: Eid, resolvers: readonly Endpoint[], options: QueryOptions): Promise<LigResult> {
  let failure: unknown;
  for (const resolver of resolvers) {
    try {
      return await query(eid, resolver, options);
    } catch (error) {
      failure ??= error;
    }
  }
  throw failure;
}

export async function lig(text: string, options: LigOptions): Promise<void> {
  const { resolver, config, refresh = false } = options;
  let result: LigResult;
  if (resolver)
    result = await queryAny(parseEid(text), await endpointsOf(resolver, options.bind), {
      ...options,
      secKey: secKeyOf(options),
    });
  else if (config) result = await throughNode(text, config, refresh, options.layer);
  else throw new TextError("say whom to ask: --resolver ADDRESS, or -c FILE for the running node");
  await printEither(options, result, () => ligLines(result));
}
