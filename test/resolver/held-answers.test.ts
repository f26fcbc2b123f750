import { expect, test } from "vitest";
import { HeldAnswers } from "../../resolver/held-answers.ts";
import { ipEid, overlaps } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { seededRandom } from "../support/sim-clock.ts";

test("the table of held answers agrees with a plain list, through random changes", () => {
  const random = seededRandom(7);
  const below = (count) => random.u32() % count;
  const anyPrefix = () => ipEid(below(2), Uint8Array.of(10, below(8), below(256), 0), 23 + below(2));
  const text = (holder, prefix, until) => `${holder} ${formatEid(prefix)} ${until}`;
  const table = new HeldAnswers();
  let list = [];
  let removals = 0;
  const expectRemoval = (act, isRemoved) => {
    const removed = [];
    act((...answer) => removed.push(text(...answer)));
    const expected = list.filter(isRemoved).map(({ holder, prefix, until }) => text(holder, prefix, until));
    expect(removed.sort()).toEqual(expected.sort());
    list = list.filter((answer) => !isRemoved(answer));
    removals += removed.length;
  };
  for (let now = 0; now < 10_000; now++) {
    const [prefix, holder, until, mayAdd] = [anyPrefix(), 1 + below(3), now + below(5000), below(10) > 0];
    const key = `${holder} ${formatEid(prefix)}`;
    const held = list.find((each) => each.key === key);
    expect(table.hold(prefix, holder, until, mayAdd)).toBe(held ? "renewed" : mayAdd ? "added" : "absent");
    if (held) held.until = until;
    else if (mayAdd) list.push({ key, holder, prefix, until });
    if (now % 500 === 0)
      expectRemoval(
        (removed) => table.removeExpired(now, removed),
        (answer) => answer.until <= now,
      );
    if (now % 50 !== 0) continue;
    const changed = ipEid(below(2), anyPrefix().bytes, 19 + below(8));
    const isSpared = (answered) => answered.bytes[2] % 5 === 0;
    expectRemoval(
      (removed) => table.removeOverlapping(changed, isSpared, removed),
      (answer) => overlaps(answer.prefix, changed) && !isSpared(answer.prefix),
    );
  }
  expect(removals).toBeGreaterThan(3000);
});
