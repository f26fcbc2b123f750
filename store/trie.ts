import { bitAt, type Eid } from "../wire/eid.ts";
import { Arena } from "./arena.ts";
import { Shortcuts } from "./shortcuts.ts";

/**
 * The offsets of a node's words: its two children, its prefix length and its item. A node with no item has
 * both children.
 */
const [ZERO, ONE, LENGTH, ITEM, NODE_SIZE] = [0, 1, 2, 3, 4];
/** Items that a long walk takes at a time. */
const STRIDE = 256;

/**
 * How the trie reads an item's prefix. The prefixes are kept with the items, so that a node is 16 bytes
 * whatever their family.
 */
export interface Keys {
  eidOf(item: number): Eid;
  spaceOf(item: number): number;
  /** How many leading bits the item's prefix has in common with `eid`, up to the shorter one's length. */
  shared(item: number, eid: Eid): number;
}

/** Each instance-ID and family has a trie of its own. */
export function spaceOf(eid: Pick<Eid, "iid" | "family">): number {
  return eid.iid * 8 + eid.family;
}

/**
 * Longest-prefix match over items that are positive integers; 0 means none. It is a path-compressed binary
 * trie for each instance-ID and family.
 *
 * A search follows the EID's bits without checking those that are skipped. At the end it compares the EID
 * with one stored prefix, to count the leading bits that they share. The nodes on its path that are no longer
 * than that count are the ones that cover the EID.
 */
export class Trie {
  private readonly nodes = new Arena();
  private readonly roots = new Map<number, number>();

  constructor(
    private readonly keys: Keys,
    private readonly shortcuts = new Shortcuts(),
  ) {}

  get(eid: Eid): number {
    const node = this.subtree(eid);
    return node && this.length(node) === eid.length ? this.item(node) : 0;
  }

  /** Replaces any item that `eid` has. */
  set(eid: Eid, item: number): void {
    let parent = 0;
    let node = this.root(eid);
    const shared = node && this.sharedBits(node, eid);
    while (node && this.length(node) <= shared && this.length(node) < eid.length) {
      parent = node;
      node = this.toward(node, eid);
    }
    if (node && this.length(node) === shared) {
      if (!this.item(node)) this.shortcuts.count(eid, 1);
      this.nodes.words[node + ITEM] = item;
      this.rememberShortcut(eid, node);
      return;
    }
    let top = this.make(eid.length, item);
    this.shortcuts.count(eid, 1);
    this.rememberShortcut(eid, top);
    if (node) {
      const side = bitAt(this.keys.eidOf(this.anyItem(node)).bytes, shared);
      if (shared < eid.length) {
        const leaf = top;
        top = this.make(shared, 0);
        this.nodes.words[top + 1 - side] = leaf;
      }
      this.nodes.words[top + side] = node;
    }
    this.link(parent, eid, top);
  }

  delete(eid: Eid): void {
    if (!this.get(eid)) return;
    this.shortcuts.count(eid, -1);
    let [grandparent, parent, node] = [0, 0, this.root(eid)];
    while (this.length(node) < eid.length)
      [grandparent, parent, node] = [parent, node, this.toward(node, eid)];
    this.nodes.words[node + ITEM] = 0;
    this.prune(parent, eid, node);
    if (parent) this.prune(grandparent, eid, parent);
  }

  /** The item of the longest prefix that covers `eid`. */
  longest(eid: Eid): number {
    const { words } = this.nodes;
    const guessed = this.shortcutCovering(eid);
    const start = guessed || this.root(eid);
    let last = 0;
    for (let node = start; node; node = words[node + bitAt(eid.bytes, words[node + LENGTH] ?? 0)] ?? 0) {
      if ((words[node + LENGTH] ?? 0) > eid.length) break;
      if (words[node + ITEM]) last = node;
    }
    if (last === guessed) return last && this.item(last);
    const shared = this.keys.shared(this.item(last), eid);
    if (shared >= this.length(last)) return this.item(this.rememberShortcut(eid, last));
    let best = 0;
    for (let node = start; this.length(node) <= shared; node = this.toward(node, eid))
      best = this.item(node) || best;
    return best;
  }

  /** The item of the shortest prefix that covers `eid`. */
  shortest(eid: Eid): number {
    let node = this.root(eid);
    while (node && !this.item(node)) node = this.toward(node, eid);
    return node && this.keys.shared(this.item(node), eid) >= this.length(node) ? this.item(node) : 0;
  }

  /** The items of all prefixes that cover `eid`, shortest first. */
  allCovering(eid: Eid): number[] {
    const items: number[] = [];
    let node = this.root(eid);
    const shared = node && this.sharedBits(node, eid);
    for (; node && this.length(node) <= shared; node = this.toward(node, eid))
      if (this.item(node)) items.push(this.item(node));
    return items;
  }

  /** Whether any prefix lies strictly inside `eid`. */
  hasInside(eid: Eid): boolean {
    const node = this.subtree(eid);
    return node !== 0 && (this.length(node) > eid.length || this.firstChild(node) !== 0);
  }

  /** The items at and inside `eid`, in address order. The trie must not change meanwhile. */
  within(eid: Eid): Generator<number> {
    return this.walk([this.subtree(eid)]);
  }

  /**
   * The length of the widest prefix around `eid` that holds no prefixes but those that cover `eid`.
   * Prefixes inside `eid` itself are not considered.
   */
  clearance(eid: Eid): number {
    let length = 0;
    let node = this.root(eid);
    const shared = node && this.sharedBits(node, eid);
    for (; node; node = this.toward(node, eid)) {
      const own = this.length(node);
      if (Math.min(own, shared) === eid.length) break;
      if (own > shared) return shared + 1;
      if (this.nodes.at(node + 1 - bitAt(eid.bytes, own))) length = own + 1;
    }
    return length;
  }

  /**
   * Every item, by instance-ID, family and address, read with `read`. The trie may change between any two.
   */
  *all<T>(read: (item: number) => T): Generator<T> {
    for (const space of [...this.roots.keys()].sort((a, b) => a - b)) {
      for (let stack = [this.roots.get(space) ?? 0]; ; ) {
        const items: number[] = [];
        for (const item of this.walk(stack)) if (items.push(item) === STRIDE) break;
        const last = items.length === STRIDE ? this.keys.eidOf(items[STRIDE - 1] ?? 0) : undefined;
        yield* items.map(read);
        if (!last) break;
        stack = this.after(last);
      }
    }
  }

  private root(eid: Eid): number {
    return this.roots.get(spaceOf(eid)) ?? 0;
  }

  /**
   * The node of the first `length` bits of `eid`, where a shortcut leads to it. A released node has no item.
   */
  private shortcutTo(eid: Eid, length: number): number {
    const node = this.shortcuts.guess(eid, length);
    const { item } = this.shortcuts;
    const holds = node !== 0 && this.item(node) === item && this.length(node) === length;
    return holds && this.keys.shared(item, eid) === length && this.keys.spaceOf(item) === spaceOf(eid)
      ? node
      : 0;
  }

  /** Any node that covers `eid`, from which a search can go on, or 0. */
  private shortcutCovering(eid: Eid): number {
    const lengths = this.shortcuts.lengthsFor(eid);
    let node = 0;
    for (let i = 0; lengths && i < lengths.length && !node; i++) node = this.shortcutTo(eid, lengths[i] ?? 0);
    return node;
  }

  private rememberShortcut(eid: Eid, node: number): number {
    if (this.item(node)) this.shortcuts.remember(eid, this.length(node), node, this.item(node));
    return node;
  }

  private length(node: number): number {
    return this.nodes.at(node + LENGTH);
  }

  private item(node: number): number {
    return this.nodes.at(node + ITEM);
  }

  private toward(node: number, eid: Eid): number {
    return this.nodes.at(node + bitAt(eid.bytes, this.length(node)));
  }

  private firstChild(node: number): number {
    return this.nodes.at(node + ZERO) || this.nodes.at(node + ONE);
  }

  private anyItem(top: number): number {
    let node = top;
    while (!this.item(node)) node = this.firstChild(node);
    return this.item(node);
  }

  /** The most leading bits that `eid` has in common with any prefix under `root`. */
  private sharedBits(root: number, eid: Eid): number {
    let node = root;
    while (this.length(node) < eid.length && this.toward(node, eid)) node = this.toward(node, eid);
    return this.keys.shared(this.anyItem(node), eid);
  }

  /** The highest node at or inside `eid`. */
  private subtree(eid: Eid): number {
    let node = this.shortcutTo(eid, eid.length);
    if (node) return node;
    for (node = this.root(eid); node && this.length(node) < eid.length; ) node = this.toward(node, eid);
    if (!node || this.keys.shared(this.anyItem(node), eid) < eid.length) return 0;
    return this.length(node) === eid.length ? this.rememberShortcut(eid, node) : node;
  }

  /** A stack for `walk` that holds all that comes after `eid`. */
  private after(eid: Eid): number[] {
    const stack: number[] = [];
    let node = this.root(eid);
    const shared = node && this.sharedBits(node, eid);
    for (; node && this.length(node) <= shared; node = this.toward(node, eid)) {
      if (bitAt(eid.bytes, this.length(node)) === 0) stack.push(this.nodes.at(node + ONE));
    }
    // Past its length an EID's bits are zero, so what is inside it counts as after it too.
    if (bitAt(eid.bytes, shared) === 0) stack.push(node);
    return stack;
  }

  private *walk(stack: number[]): Generator<number> {
    for (let node = stack.pop(); node !== undefined; node = stack.pop()) {
      if (!node) continue;
      stack.push(this.nodes.at(node + ONE), this.nodes.at(node + ZERO));
      if (this.item(node)) yield this.item(node);
    }
  }

  private make(length: number, item: number): number {
    const node = this.nodes.allocate(NODE_SIZE);
    const { words } = this.nodes;
    words[node + ZERO] = 0;
    words[node + ONE] = 0;
    words[node + LENGTH] = length;
    words[node + ITEM] = item;
    return node;
  }

  private link(parent: number, eid: Eid, child: number): void {
    if (parent) this.nodes.words[parent + bitAt(eid.bytes, this.length(parent))] = child;
    else if (child) this.roots.set(spaceOf(eid), child);
    else this.roots.delete(spaceOf(eid));
  }

  /** Removes a node on the way to `eid` where it has neither an item nor two children. */
  private prune(parent: number, eid: Eid, node: number): void {
    if (this.item(node) || (this.nodes.at(node + ZERO) && this.nodes.at(node + ONE))) return;
    this.link(parent, eid, this.firstChild(node));
    this.nodes.release(node, NODE_SIZE);
  }
}
