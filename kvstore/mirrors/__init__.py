"""Mirrors: a node's own copy of some prefixes, outside every Raft group, so no write ever waits for it.

A mirror pulls, from any replica of each slice that its prefixes reach into:

    mirror    AskItems     for keys that it lacks
    replica   ItemsAre     a page of them, exactly as of the slice's clock
    mirror    AskChanges   since the clocks that it has reached. The replica may hold this until there is one.
    replica   ChangesAre   from its history, entry by entry. If they are gone, the keys are copied anew.

A stale read or a watch needs nothing more. A linearizable read first sends an `AskChanges` that is answered
at once, after a read index. That is one round trip, and carries only what the mirror would have fetched
anyway.

Invariants:

- Each row is its key as of the clock in `Mirrored.seen`. Both reach the disk together.
- A mirror never judges a lock or a deadline. The replica names the keys for which either is in doubt, and a
  linearizable read of those is forwarded as on any other node. So is one that would show a deadline.
- Whatever a mirror cannot serve is forwarded, so a mirror that lags or is damaged costs time and no data.

Read `follower.py` first. `feed` is the replica's side, `mirror` serves reads and watches, and `recent` is the
history for those.
"""
