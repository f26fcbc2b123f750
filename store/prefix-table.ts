import { commonBits, type Eid } from "../wire/eid.ts";
import { Handles } from "./handles.ts";
import { spaceOf, Trie } from "./trie.ts";

interface Pair<V> {
  readonly eid: Eid;
  value: V;
}

/** A Map by EID-prefix, with longest match. `Trie` describes the searches. */
export class PrefixTable<V> {
  private readonly pairs = new Handles<Pair<V>>();
  private readonly trie = new Trie({
    eidOf: (item) => this.pairs.get(item).eid,
    spaceOf: (item) => spaceOf(this.pairs.get(item).eid),
    shared: (item, eid) => {
      const own = this.pairs.get(item).eid;
      return commonBits(own.bytes, eid.bytes, Math.min(own.length, eid.length));
    },
  });

  set(eid: Eid, value: V): void {
    const pair = this.pairs.find(this.trie.get(eid));
    if (pair) pair.value = value;
    else this.trie.set(eid, this.pairs.add({ eid, value }));
  }

  delete(eid: Eid): void {
    const item = this.trie.get(eid);
    if (!item) return;
    this.trie.delete(eid);
    this.pairs.delete(item);
  }

  get(eid: Eid): V | undefined {
    return this.pairs.find(this.trie.get(eid))?.value;
  }

  longest(eid: Eid): V | undefined {
    return this.pairs.find(this.trie.longest(eid))?.value;
  }

  longestPrefix(eid: Eid): Eid | undefined {
    return this.pairs.find(this.trie.longest(eid))?.eid;
  }

  shortest(eid: Eid): V | undefined {
    return this.pairs.find(this.trie.shortest(eid))?.value;
  }

  allCovering(eid: Eid): V[] {
    return this.trie.allCovering(eid).map((item) => this.pairs.get(item).value);
  }

  hasInside(eid: Eid): boolean {
    return this.trie.hasInside(eid);
  }

  within(eid: Eid): V[] {
    return [...this.trie.within(eid)].map((item) => this.pairs.get(item).value);
  }

  clearance(eid: Eid): number {
    return this.trie.clearance(eid);
  }

  values(): Generator<V> {
    return this.trie.all((item) => this.pairs.get(item).value);
  }
}
