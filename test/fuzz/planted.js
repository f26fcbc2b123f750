// Targets with a fault each, which the mutation run must find. It loads them as plain JavaScript.

import { settingsAt } from "../../.test/tools/test/fuzz/nodes/settings.js";
import { World } from "../../.test/tools/test/fuzz/nodes/world.js";

const leaked = [];

/** The input is four random bytes, and `fault` meets the one of index 70, or with `always`, each. */
function planted(name, fault, always = false) {
  const open = (dice) => {
    const held = [];
    let index = 0;
    return {
      next: () => Uint8Array.from({ length: 4 }, dice.u32),
      feed(input) {
        if (index++ === 70 || always) return fault(input, held, dice) ?? true;
        return true;
      },
    };
  };
  return { name, share: 1, batch: 100, open };
}

function breakNode(_input, _held, dice) {
  const world = new World(dice);
  const node = world.add(settingsAt(1).server);
  node.node.requester.onMapReply = () => null.planted;
  const at = { ip: Uint8Array.of(192, 0, 2, 1), port: 4342 };
  return world.offer(() => world.deliver({ from: at, to: at, bytes: new Uint8Array(12).fill(0x20, 0, 1) }));
}

export const TARGETS = [
  planted("throws", (input) => null[`at${Buffer.from(input).toString("hex")}`]),
  planted("internal-error", breakNode),
  planted("spins", () => {
    for (;;);
  }),
  planted("never-settles", () => new Promise(() => undefined)),
  planted("allocates", (_, held) => void held.push(new Uint8Array(16 << 20))),
  planted("fills-heap", (_, held) => {
    for (;;) held.push(new Array(100_000).fill(0.5));
  }),
  planted("hoards", (_, held) => void held.push(new Uint8Array(1 << 20)), true),
  planted("leaks", () => void leaked.push(new Array(25_000).fill(0.5)), true),
];
