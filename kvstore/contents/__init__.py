"""What a node's slices hold. They share these tables, so a split or a merge moves no data.

- `items` has users' keys, and keeps the index of their deadlines in step with them.
- `answers` has the outcomes of idempotent writes, in the order of their keys.
- `locks` has the prepared parts of transactions, and their decisions.
- `past` has the records that were replaced, by key, and `change_index` the changes by version.
- Each of those tables that may be large has a `tally` of sizes and digests, which `runs` stores.
- `history` reads those for watches, and `pins` has the leases of snapshots.
- `cluster_settings` has the newest settings that the node has heard.

A change shows at once, and reaches the disk with the store's next commit of everything. Until then it can be
rebuilt from the slice's log. Nothing here knows which slice a key is in.

Invariant: a table whose rows belong to keys is in `Contents.by_key`. Sweeping goes through that list, and
a copy takes all that are `tallied` or `small`. A test fails if a table is forgotten.

Read `contents.py` first, then `items.py`.
"""
