import { RegisterFlag } from "../../wire/map-register.ts";
import { writeMapReply } from "../../wire/map-reply.ts";
import { encode } from "./peer.ts";

export const SECRET = "lookup-secret";
export const OTK = Buffer.from("00112233445566778899aabbccddeeff", "hex");
export const SIGNS = RegisterFlag.wantMapNotify | RegisterFlag.security;
export const sec = (mode = "protect", more = {}) => ({ "lisp-sec": { key: SECRET, mode, ...more } });
export const plainReply = (nonce, records) => encode((to) => writeMapReply(to, { flags: 0, nonce, records }));
