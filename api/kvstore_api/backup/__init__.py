"""Backups that follow a cluster, and restoring to any moment. `docs/backups.md` has the format.

A backup is made of *bases*, each all the keys at one version, and of the commits that the feed gave after
them. An unbroken run of commits is an *era*. A moment can be restored if its era has a whole base before it:

    era 1   base at 100 ---- commits ---- base at 400 ---- commits ---- 500
            (the backup was away for longer than keep_past)
    era 2   base at 900 ---- commits ---- 950

Here 450 is the base at 400 with the commits up to 450, and 600 cannot be restored. The feed is read while a
base is, so a base may take longer than the past is kept.

Invariants:

- A file is created whole or not at all, and never changed. It counts only once the `catalog` names it, and is
  deleted only after the catalog has ceased to. So a writer may die at any point.
- The catalog is a row of numbered entries, and a number can be created only once. That is all that it takes
  to fence a writer off: its next number is taken. See `journal`.
- Whatever asks the cluster is a plan, as in the SDK, so the simulator runs it too.

`writer` makes a backup, with `source` for the cluster, `bases` and `tidying`. `reading` gives a backup's keys
at a version, and `restoring` makes a cluster's keys equal to those or to its own past.

Read `catalog.py` first, then `writer.py`.
"""
