"""Watches: each key's changes in order, with none missing, through every split, move and merge.

All that a watch has is its *cursor*, which the client keeps: for each key, the version that it has seen. Any
replica can go on from there. For each slice of its range, again and again:

    watching node   Follow     what comes after these versions?
    any replica     Followed   the changes, and the version that they reach; or that they are gone

A replica answers from the past. Once the watcher has caught up, the replica holds the request and answers
it from a *subscription*, which collects changes as they are applied. A node's watches of the same keys ask
together; see `sharing`.

Invariants:

- A key's versions only rise, whichever slice it is in, so a cursor means the same on every replica.
- A replica says "nothing has changed" only after a read index, so one that is cut off cannot hide changes.
- A transaction's writes follow a cursor if they were applied after it, whatever their own version.
- If the past no longer reaches back to the cursor, the watch ends with `history_lost`. It never skips.

Read `watch.py` first, for the asking side, and then `subscriptions.py`.
"""
