"""Watches: each key's changes in order, with none missing, through every split, move and merge.

All that a watch has is its *cursor*, which the client keeps: for each key, the version that it has seen. Any
replica can go on from there. For each slice of its range, again and again:

    watching node   Follow     what comes after these versions?
    any replica     Followed   the changes, and the version that they reach; or that they are gone

A replica answers from its history. Once the watcher has caught up, the replica holds the request and answers
it from a *subscription*, which collects changes as they are applied.

Invariants:

- A key's versions only rise, whichever slice it is in, so a cursor means the same on every replica.
- A replica says "nothing has changed" only after a read index, so one that is cut off cannot hide changes.
- A transaction's writes enter history when they are applied, under the clock of that moment.
- If history no longer reaches back to the cursor, the watch ends with `history_lost`. It never skips.

Read `watch.py` first, for the asking side, and then `subscriptions.py`.
"""
