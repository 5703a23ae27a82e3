"""Clients' requests, from whichever node took them to the replicas that can serve them.

Any node takes any request. `forwarding` finds it a replica: this node's, a cached one, or one looked up on
the ring. A replica that cannot serve a request does nothing, and answers `Described` with where to try
instead. A leader that does not answer is reached through a follower, by `relaying`.

    asking node                           replica
    `writes`    Propose    ---------->    `proposals`       the leader makes one log entry of many
                Written    <----------                      or Undecided, Busy, TooOld
    `reads`     Read       ---------->    `replica_reads`   any replica, once it has caught up
    `scans`     ReadPage   ---------->
    `ranges`    Count      ---------->    `counting`

`batches` runs many gets and writes at once, and `coalescing` lets requests share a message or an entry.
`admission` says whether a leader may take more, and `lock_queue` is where a request waits for a transaction.

Invariants:

- A write is sent again only if it surely was not applied, or if it has a request id. Otherwise its outcome is
  reported as unknown.
- A failure other than "unknown" means that the write was not applied, and never will be.
- A read that cannot reach a majority fails. It never says "absent" instead.

Read `writes.py` first, then `forwarding.py` and `proposals.py`.
"""
