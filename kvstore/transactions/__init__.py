"""Transactions over any keys, and snapshots. Both are strictly serializable, and neither asks a clock.

A transaction comes whole. Its *home* is the slice of its first key, and that slice's leader coordinates it.
If all its keys are at home, it is one `Decide` entry; or if it is small, a `Bundle` among other writes.
Otherwise each *attempt* is a two-phase commit:

    asking node   Transact     to the home's leader, whom any repeat reaches too
    coordinator   AskReady     after trouble: to all that it will ask while it holds a lock
    coordinator   AskPrepare   to the other slices: at once, or after a lock in turn from the highest down
    their logs    Prepare      judge the conditions, lock the keys, keep the writes, tell its version
    home's log    Decide       take a higher version, apply its own part, and record the decision
    coordinator   Judged       the client has its answer
    coordinator   AskFinish    to each other slice
    their logs    Finish       apply the writes at that version or drop them, and unlock
    home's log    Forget       the decision, which no part can now ask for

A slice that has had a part for long sends `AskDecision` to the home. So any node may die at any point.

Invariants:

- An attempt has committed if and only if its `Decide` was applied. That entry is void unless the home still
  has the generation and term in which the attempt began. So once a leader has committed an entry of its own,
  an attempt that it is not running and has no decision for can never commit. Aborts need no record.
- A decision stays until every part is finished. A part that is prepared after that finds none, and is
  dropped.
- An attempt only waits for keys below those that it holds, so there is no deadlock. Parts that are tried at
  once wait for none.
- It never holds a lock while it waits for a slice that is down, or for a part that may be waiting for one. It
  aborts instead, within a second if that is news, and the next attempts wait with nothing in hand.
- A locked key neither changes nor expires.
- Locks and decisions lie under their keys, and go wherever those go. A split cuts the parts that it divides.
- The answer belongs to the request id, and is remembered by the same entry that decides. So a repeat that
  fails on its first attempt's writes still gets that attempt's answer.

`asking` is the asking node's side, `coordinator` and `preparing` the home's, and `participant` the others'.
`slices.locking` has what the entries do. For snapshots, `snapshots` is the taker's side, `barrier` the
slice's, and `unpinning` tidies up.

Read `coordinator.py` first.
"""
