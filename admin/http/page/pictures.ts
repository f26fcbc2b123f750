/**
 * The status page's SVG pictures, narrow enough for a phone. A router with a problem is marked by a symbol as
 * well as by its colour.
 */
import { type Content, html, type Markup } from "./html.ts";
import { type DisplayState, type PullSet, type Router, worstFirst } from "./routers.ts";

const WIDTH = 360;
/**
 * Limits for the detailed pictures: routers or sets that are drawn with labels, Map-Servers that are joined
 * to their sets by lines, and grid cells that show their set's index.
 */
const MAX_LABELLED = 8;
const MAX_WIRED = 12;
const MAX_NUMBERED = 128;
/** Beyond MAX_DOTS the healthiest routers are left out. Beyond MAX_CELLS several sets share a cell. */
const MAX_DOTS = 1024;
const MAX_CELLS = 1024;

interface Point {
  readonly x: number;
  readonly y: number;
}

function round(value: number): number {
  return Math.round(value * 10) / 10;
}

function svg(label: string, height: number, ...content: readonly Content[]): Markup {
  return html`<svg viewBox="0 0 ${WIDTH} ${round(height)}" role="img" aria-label="${label}">${content}</svg>`;
}

function line(from: Point, to: Point, { tone }: DisplayState): Markup {
  return html`<path class="wire ${tone}" d="M${from.x} ${from.y}L${to.x} ${to.y}"/>`;
}

function sign({ x, y }: Point, size: number, { tone }: DisplayState): Content {
  const arm = round(size * 0.38);
  if (tone === "warn") return html`<path class="sign" d="M${x - arm} ${y}h${2 * arm}"/>`;
  const cross = `M${x - arm} ${y - arm}l${2 * arm} ${2 * arm}m0 ${-2 * arm}l${-2 * arm} ${2 * arm}`;
  return tone === "bad" && html`<path class="sign" d="${cross}"/>`;
}

function dot(at: Point, radius: number, router: Router): Markup {
  return html`<g class="router ${router.tone}"><title>${router.address}: ${router.state}</title>
<circle cx="${at.x}" cy="${at.y}" r="${round(radius)}"/>${sign(at, radius, router)}</g>`;
}

/** A long address loses its beginning, since routers' addresses usually differ at the end. */
function label({ x, y }: Point, address: string, most: number, anchor = "middle"): Markup {
  const text = address.length > most ? `…${address.slice(1 - most)}` : address;
  return html`<text class="label" x="${x}" y="${y}" text-anchor="${anchor}">${text}</text>`;
}

function around({ x, y }: Point, radius: number, turn: number, flatten = 1): Point {
  const angle = 2 * Math.PI * turn;
  return { x: round(x + radius * Math.sin(angle)), y: round(y - radius * flatten * Math.cos(angle)) };
}

function labelledStar(self: Router, others: readonly Router[]): Markup {
  const reach = others.length > 2 ? 95 : 0;
  const centre = { x: WIDTH / 2 - (others.length === 1 ? 62 : 0), y: reach + 36 };
  // One or two routers are drawn to the side of this node. With more, the circle is rotated so that no line
  // runs straight down through this node's label.
  const first = others.length > 2 ? (1 - (others.length % 2)) / 2 / others.length : 0.25;
  const placed = others.map((router, index) => ({
    router,
    at: around(centre, 125, first + index / others.length, reach / 125),
  }));
  const all = [...placed, { router: self, at: centre }];
  return svg(
    "This node, and the routers that it registers with",
    Math.max(...all.map(({ at }) => at.y)) + 42,
    placed.map(({ router, at }) => line(centre, at, router)),
    all.map(({ router, at }) => [
      dot(at, router === self ? 14 : 11, router),
      label({ x: at.x, y: at.y + (at.y < centre.y ? -18 : 28) }, router.address, 16),
    ]),
  );
}

/**
 * How many of `count` routers to draw on each concentric ring. Ring n has room for 6n. Rings 1 and 2 stay
 * empty, to leave space for this node.
 */
function ringsFor(count: number): number[] {
  const rooms = [18];
  const total = (): number => rooms.reduce((sum, room) => sum + room, 0);
  while (total() < count) rooms.push(18 + 6 * rooms.length);
  let [room, placed] = [0, 0];
  return rooms.map((own) => {
    room += own;
    const share = Math.round((count * room) / total()) - placed;
    placed += share;
    return share;
  });
}

function crowdedStar(self: Router, others: readonly Router[]): Markup {
  const centre = { x: WIDTH / 2, y: 140 };
  const unplaced = others.length > MAX_DOTS ? worstFirst(others).slice(0, MAX_DOTS) : [...others];
  const rings = ringsFor(unplaced.length);
  const step = 124 / (rings.length + 2);
  const placed = rings.flatMap((count, ring) =>
    unplaced
      .splice(0, count)
      .map((router, index) => ({ router, at: around(centre, step * (ring + 3), index / count) })),
  );
  return svg(
    `This node, and ${others.length} other routers`,
    2 * centre.y,
    placed.map(({ router, at }) => rings.length < 3 && line(centre, at, router)),
    placed.map(({ router, at }) => dot(at, Math.min(step * 0.4, 11), router)),
    dot(centre, 14, self),
  );
}

/** Draws this node in the middle, since the other routers' states are shown from its point of view. */
export function star(self: Router, others: readonly Router[]): Markup {
  return others.length > MAX_LABELLED ? crowdedStar(self, others) : labelledStar(self, others);
}

function cell(at: Point, width: number, height: number, sets: readonly PullSet[], text?: string): Content {
  const [worst] = worstFirst(sets);
  if (!worst) return undefined;
  const middle = { x: round(at.x + width / 2), y: round(at.y + height / 2) };
  const title =
    sets.length > 1
      ? `sets ${sets[0]?.index} to ${sets.at(-1)?.index}; ${worst.name}: ${worst.state}`
      : `${worst.name}: ${worst.state} (${worst.servers.slice(0, MAX_LABELLED).join(", ")})`;
  return html`<g class="set ${worst.tone} ${!text && "tiny"}"><title>${title}</title>
<rect x="${round(at.x)}" y="${round(at.y)}" width="${round(width)}" height="${round(height)}" rx="${round(height / 5)}"/>
${text && html`<text x="${middle.x}" y="${middle.y + 4}" text-anchor="middle">${text}</text>`}</g>`;
}

function wiredSets(sets: readonly PullSet[], servers: readonly Router[]): Markup {
  const height = 36 * Math.max(sets.length, servers.length, 2);
  const level = (index: number, count: number): number => round(((index + 0.5) * height) / count);
  const placed = servers.map((router, index) => ({
    router,
    at: { x: 210, y: level(index, servers.length) },
  }));
  return svg(
    "Each set, joined to its Map-Servers",
    height,
    sets.map((set, index) => {
      const y = level(index, sets.length);
      const own = placed.filter(({ router }) => set.servers.includes(router.address));
      return [
        own.map(({ router, at }) => line({ x: 70, y }, at, router)),
        cell({ x: 6, y: y - 13 }, 64, 26, [set], `set ${set.index}`),
      ];
    }),
    placed.map(({ router, at }) => [
      dot(at, 11, router),
      label({ x: at.x + 18, y: at.y + 4 }, router.address, 19, "start"),
    ]),
  );
}

function setGrid(sets: readonly PullSet[]): Markup {
  const share = Math.ceil(sets.length / MAX_CELLS);
  const count = Math.ceil(sets.length / share);
  const numbered = count <= MAX_NUMBERED;
  const [columns, step] = numbered ? [10, 24] : [40, 9];
  const [width, gap] = [WIDTH / columns, numbered ? 3 : 1];
  const cells = Array.from({ length: count }, (_, index) => {
    const at = { x: (index % columns) * width, y: Math.floor(index / columns) * step };
    const own = sets.slice(index * share, (index + 1) * share);
    return cell(at, width - gap, step - gap, own, numbered ? String(index) : undefined);
  });
  return svg(`${sets.length} sets, in order of index`, Math.ceil(count / columns) * step, cells);
}

export function setsPicture(sets: readonly PullSet[], servers: readonly Router[]): Markup {
  return sets.length <= MAX_LABELLED && servers.length <= MAX_WIRED
    ? wiredSets(sets, servers)
    : setGrid(sets);
}
