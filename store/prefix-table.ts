import { bitAt, commonBits, type Eid } from "../wire/eid.ts";

/** A node with no value has two children. */
interface Node<V> {
  readonly bytes: Uint8Array;
  readonly length: number;
  value: V | undefined;
  zero: Node<V> | undefined;
  one: Node<V> | undefined;
}

function makeNode<V>(bytes: Uint8Array, length: number, value?: V): Node<V> {
  return { bytes, length, value, zero: undefined, one: undefined };
}

function childToward<V>(node: Node<V>, bytes: Uint8Array): Node<V> | undefined {
  return bitAt(bytes, node.length) ? node.one : node.zero;
}

function setChild<V>(node: Node<V>, bytes: Uint8Array, child: Node<V> | undefined): void {
  if (bitAt(bytes, node.length)) node.one = child;
  else node.zero = child;
}

function sharedBits<V>(node: Node<V>, eid: Eid, known = 0): number {
  return commonBits(node.bytes, eid.bytes, Math.min(node.length, eid.length), known);
}

function insert<V>(node: Node<V> | undefined, eid: Eid, value: V): Node<V> {
  if (!node) return makeNode(eid.bytes, eid.length, value);
  const shared = sharedBits(node, eid);
  let top = node;
  if (shared < node.length) {
    top = makeNode(eid.bytes, shared);
    setChild(top, node.bytes, node);
  }
  if (shared === eid.length) top.value = value;
  else setChild(top, eid.bytes, insert(childToward(top, eid.bytes), eid, value));
  return top;
}

function remove<V>(node: Node<V> | undefined, eid: Eid): Node<V> | undefined {
  if (!node || sharedBits(node, eid) < node.length) return node;
  if (node.length === eid.length) node.value = undefined;
  else setChild(node, eid.bytes, remove(childToward(node, eid.bytes), eid));
  return node.value !== undefined || (node.zero && node.one) ? node : (node.zero ?? node.one);
}

function* walk<V>(root: Node<V> | undefined): Generator<V> {
  const stack = [root];
  while (stack.length > 0) {
    const node = stack.pop();
    if (!node) continue;
    stack.push(node.one, node.zero);
    if (node.value !== undefined) yield node.value;
  }
}

function spaceOf(eid: Eid): number {
  return eid.iid * 8 + eid.family;
}

/** Longest-prefix match: a path-compressed binary trie for each instance-ID and family. */
export class PrefixTable<V> {
  private readonly roots = new Map<number, Node<V>>();

  set(eid: Eid, value: V): void {
    this.roots.set(spaceOf(eid), insert(this.roots.get(spaceOf(eid)), eid, value));
  }

  delete(eid: Eid): void {
    const root = remove(this.roots.get(spaceOf(eid)), eid);
    if (root) this.roots.set(spaceOf(eid), root);
    else this.roots.delete(spaceOf(eid));
  }

  get(eid: Eid): V | undefined {
    const node = this.subtree(eid);
    return node?.length === eid.length ? node.value : undefined;
  }

  /** The value of the longest prefix that covers `eid`. */
  longest(eid: Eid): V | undefined {
    return this.covering(eid, false);
  }

  /** The value of the shortest prefix that covers `eid`. */
  shortest(eid: Eid): V | undefined {
    return this.covering(eid, true);
  }

  /** The values of all prefixes that cover `eid`, shortest first. */
  *allCovering(eid: Eid): Generator<V> {
    let node = this.roots.get(spaceOf(eid));
    for (; node && sharedBits(node, eid) === node.length; node = childToward(node, eid.bytes)) {
      if (node.value !== undefined) yield node.value;
    }
  }

  /** Whether any prefix lies strictly inside `eid`. */
  hasInside(eid: Eid): boolean {
    const node = this.subtree(eid);
    return node !== undefined && (node.length > eid.length || Boolean(node.zero ?? node.one));
  }

  /** The values at and inside `eid`, in address order. */
  within(eid: Eid): Generator<V> {
    return walk(this.subtree(eid));
  }

  /**
   * The length of the widest prefix around `eid` that holds no prefixes but those that cover `eid`.
   * Prefixes inside `eid` itself are not considered.
   */
  clearance(eid: Eid): number {
    let length = 0;
    for (let node = this.roots.get(spaceOf(eid)); node; node = childToward(node, eid.bytes)) {
      const shared = sharedBits(node, eid);
      if (shared === eid.length) break;
      if (shared < node.length) return shared + 1;
      if (bitAt(eid.bytes, node.length) ? node.zero : node.one) length = node.length + 1;
    }
    return length;
  }

  /** Every value, by instance-ID, family and address. The table may change meanwhile. */
  *values(): Generator<V> {
    for (const space of [...this.roots.keys()].sort((a, b) => a - b)) yield* walk(this.roots.get(space));
  }

  private covering(eid: Eid, first: boolean): V | undefined {
    let best: V | undefined;
    let known = 0;
    for (let node = this.roots.get(spaceOf(eid)); node; node = childToward(node, eid.bytes)) {
      known = sharedBits(node, eid, known);
      if (known < node.length) break;
      best = node.value ?? best;
      if (first && best !== undefined) break;
    }
    return best;
  }

  private subtree(eid: Eid): Node<V> | undefined {
    let node = this.roots.get(spaceOf(eid));
    while (node && node.length < eid.length) node = childToward(node, eid.bytes);
    return node && sharedBits(node, eid) === eid.length ? node : undefined;
  }
}
