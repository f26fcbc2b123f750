import type { MappingStore } from "../store/store.ts";
import type { Eid } from "../wire/eid.ts";
import { asGroup, isGroupEid, splitGroup } from "../wire/eid.ts";
import { sameRecord } from "../wire/record.ts";
import type { Itr } from "../xtr/itr/itr.ts";
import type { AnsweredItrs } from "./answered-itrs.ts";

/**
 * Passes each change of a registration to this node's own ITR, and to the other ITRs that it has answered.
 */
export function tellOfChanges(store: MappingStore, itr: Itr, answered: AnsweredItrs): void {
  store.watch(({ origin, eid, previous }) => {
    if (origin !== "registered") return;
    itr.retryLocal(eid);
    if (answered.isEmpty) return;
    const mapping = previous && store.get("registered", eid);
    if (previous && mapping?.proxy && sameRecord(mapping.record, previous)) return;
    const isShadowed = (prefix: Eid): boolean =>
      (store.match("registered", prefix)?.eid.length ?? 0) > eid.length;
    if (!isGroupEid(eid)) answered.changed(eid, isShadowed);
    else {
      answered.changed(eid);
      // A group may have been asked for by its bare address.
      const { group } = splitGroup(eid);
      answered.changed(group, (prefix) => asGroup(prefix) === prefix || prefix.length < group.length);
    }
  });
}
