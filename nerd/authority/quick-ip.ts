/**
 * A fast parser for the usual forms of IP addresses. The `ip-address` library would take most of the time of
 * a large build. For any other form it returns undefined, and the caller falls back on `tryParseIp`. A
 * property test checks that the two agree.
 */
import { setU16 } from "../../wire/bytes.ts";
import type { Ip } from "../../wire/ip.ts";

const [COLON, DOT, ZERO] = [58, 46, 48];

function quickIpv4(text: string): Ip | undefined {
  const ip = new Uint8Array(4);
  let [count, value] = [0, -1];
  for (let i = 0; i <= text.length; i++) {
    const code = i < text.length ? text.charCodeAt(i) : DOT;
    if (code === DOT && value >= 0 && value <= 255) {
      ip[count++] = value;
      value = -1;
    } else if (code >= ZERO && code < ZERO + 10 && value !== 0) value = Math.max(value, 0) * 10 + code - ZERO;
    else return undefined;
  }
  return count === 4 ? ip : undefined;
}

function hexDigit(code: number): number {
  if (code >= ZERO && code < ZERO + 10) return code - ZERO;
  const letter = (code | 32) - 97;
  return letter >= 0 && letter < 6 ? letter + 10 : -1;
}

function quickIpv6(text: string): Ip | undefined {
  const ip = new Uint8Array(16);
  let size = 0;
  let gap = text.startsWith("::") ? 0 : -1;
  for (let i = gap === 0 ? 2 : 0; i < text.length; ) {
    const start = i;
    let value = 0;
    for (; i < text.length && text.charCodeAt(i) !== COLON; i++) {
      const digit = hexDigit(text.charCodeAt(i));
      if (digit < 0) return undefined;
      value = (value << 4) | digit;
    }
    if (i === start || i - start > 4 || i === text.length - 1) return undefined;
    setU16(ip, size, value);
    size += 2;
    if (++i < text.length && gap < 0 && text.charCodeAt(i) === COLON) {
      gap = size;
      i++;
    }
  }
  if (gap < 0 ? size !== 16 : size > 14) return undefined;
  for (let i = size - 1; gap >= 0 && i >= gap; i--) {
    ip[i + 16 - size] = ip[i] ?? 0;
    ip[i] = 0;
  }
  return ip;
}

export function quickIp(text: string): Ip | undefined {
  return text.includes(":") ? quickIpv6(text) : quickIpv4(text);
}
