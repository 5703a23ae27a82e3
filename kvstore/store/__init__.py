"""A node's tables: they show a write at once, bring it to disk later, and check what they read from there.

    `table`       one ordered table: the disk's rows, overlaid by the changes that are not there yet
    `checksums`   each row on disk ends with one, and each read checks it
    `resident`    the small tables that no other node could restore, which are kept twice
    `ahead`       having the disk fetch what a read will need, so that the loop does not wait for it
    `pace`        how much of a turn of the loop reads may take
    `store`       flushing, many writes at a time, and the account of room

Invariants:

- The disk holds all tables as of one instant, and the urgent ones as of that or a later one.
- A row that is damaged is never returned, nor taken for absent. The read raises `Damaged` instead, and the
  place is noted for `slices.mending`.

Read `store.py` first.
"""
