"""Slices: ranges of keys that tile the key space, each kept by a Raft group of its own.

A slice's `Descriptor` says which keys and members it has. Each member holds a `Replica`: a log, a Raft
member, and the keys themselves in the node's shared tables. This package carries changes out. Which changes
to make is for `placement` to decide.

The way of a command:

1. The leader's `Replica.propose` adds it to the log, and Raft commits it. Meanwhile `prefetching` reads
   its keys from disk.
2. Every replica's `advance` hands it to `state_machine`, which changes keys, or makes a new descriptor.
   `edits` has what each operation does; `locking` and `pinning` have the commands of transactions and
   snapshots.
3. After a new descriptor, `Replicas.reshaped` creates a split's right half, or ends a merged one.
4. `fates` answers the proposer. Once the entry's effects are on disk, `truncating` drops it from the log.

A member that the log can no longer catch up gets a *copy*; `copies` has that protocol. A read asks
`read_index` how far the replica must have applied.

Invariants:

- Every replica computes the same from one log. The state machine reads no clock but the entry's.
- A descriptor is only ever made by a committed entry, so any descriptor, from anyone, was once true. For any
  one key, generations only rise.
- The replicas of one node never overlap.
- A replica's keys are given up only on the word of a live replica that holds them. See `dropping`.

Read `descriptor.py` first, then `commands.py`, which says where a new command goes, and then `replica.py`.
"""
