"""Everything that a node does otherwise for the sake of an older release.

Each gate is the least protocol, or format, at which the new way holds. Code compares it with the cluster's
level, with a slice's level if all replicas must apply an entry alike, or with the directory's format. Once no
supported release is below a gate, delete it, and the old way at each place that names it.

The storage package has one gate of its own, `CHECKED_FORMAT`: rows of format 1 have no checksums.
"""

# By the cluster's level. The comments say what happens below it.

#: A replica gives its keys up on seeing a later descriptor, without asking who holds them.
WORD_BEFORE_DROPPING = 3
#: One voter whose time is ahead puts its leader's time forward, since it cannot be told to go back.
OVERRULING_TIME = 3
#: A node that cannot reach a leader does not ask a voter to pass the request on.
RELAYING = 3
#: A transaction takes locks without asking whether its other slices are up, and keeps them while it waits.
NO_LOCKS_WHILE_STALLED = 3
#: `if_expires_at`, `with_deadlines`, `if_value` and `ttl_if_new` are refused, as old replicas ignore them.
DEADLINE_CONDITIONS = 3
#: A snapshot's name leaves its token out, so all tokens share one limit.
SNAPSHOTS_BY_TOKEN = 3
#: Each node that is asked decides for itself whether another may leave, and none can stay after all.
CANCELLED_DRAINS = 3
#: There is no overlay but Chord#.
OVERLAYS = 3
#: A node that moves leaves all its arc to its predecessor.
SHARED_INHERITANCE = 3

# By a slice's level.

#: A merge leaves both halves' times as they are. A log of release 0.1 may still hold one.
MERGES_ALIGN_TIMES = 2
#: A merge takes times for the same that are further apart.
CLOSE_TIMES = 3
#: A transaction's write is skipped unless it raises the key's version.
NO_SKIPPED_WRITES = 3
#: A slice's versions are its clock, each write of a transaction has its own, and no past is kept. Watches
#: read `history`, and snapshots have `saved` records. Copies and comparisons are those of
#: `slices.older`. By the cluster's level, `at=` and its kin are refused.
THE_PAST = 3
#: Each transaction has a message and a log entry of its own.
BUNDLES = 3

# By the directory's format.

#: The tally is as in `contents.older_tally`, and the cached tables store no digests, which an old release
#: would not keep up to date.
DIGESTS = 3
