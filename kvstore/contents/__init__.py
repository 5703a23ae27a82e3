"""What a node's slices hold. They share these tables, so a split or a merge moves no data.

- `items` has users' keys, and keeps two indexes in step with them: the `tally` of sizes, and the deadlines.
- `answers` has the outcomes of idempotent writes, in the order of their keys.
- `locks` has the prepared parts of transactions, and their decisions.
- `past` has the records that were replaced, by key, and `change_index` the changes by version.
- `history` reads those for watches, and `pins` has the leases of snapshots.
- `cluster_settings` has the newest settings that the node has heard.

A change shows at once, and reaches the disk with the store's next commit of everything. Until then it can be
rebuilt from the slice's log. Nothing here knows which slice a key is in.

Invariant: a table whose rows belong to keys is in `Contents.by_key`. Copying and sweeping go through that
list and name no table but `history`, and a test fails if a table is in neither.

Read `contents.py` first, then `items.py`.
"""
