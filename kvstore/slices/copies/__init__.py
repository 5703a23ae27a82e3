"""Copying a slice to a member that the log can no longer catch up. Raft's paper calls this a snapshot.

    leader   OfferCopy       again and again, until the member follows the log
    member   OfferAnswered   if it accepts, it is not whole from here on; `dropping` says when it may
    member   AskPlan         to one voter after another: its next few stretches of a table, and their digests
    member   AskStretch      to that voter or any other, several at once, unless its own rows have that digest
    member   AskCatchUp      to the leader, all the while: what has changed in the stretches that it has

No sender keeps anything for a copy, and no writer waits for it. The member keeps one thing, on disk with its
rows: for each stretch, the version that it has `reached`. So a copy goes on where it was after any restart,
election or split.

For example, a member gets the keys below `m` from a follower at version 100, and the others from another at
120. Meanwhile `a` is put at 110, and `z` at 115 and 130. It asks for the changes, and the leader, at 140,
finds in its index of changes that `a` has changed since 100 and `z` since 120. It sends both as they are now,
with their rows of the past. Every stretch has then reached 140, so the same answer *ends* the copy: it names
the leader's last entry, from which the member follows the log.

Invariants:

- A row that the member has reached at some version differs from that of any later state only if the index of
  changes names it above that version. Remembered answers are in no index, so they go by the log and its
  indexes in just that way. Locks, decisions and pins are few, and are compared row by row.
- A stretch that the floor or the log has passed counts as not reached, and is planned anew.
- Rows leave a node only in whole runs that add up to its tally, and once another voter has agreed with its
  trail; see `trails`. At the end, the member's tally must have the leader's digests, or it goes through all
  stretches again. So neither a row that any disk has lost spreads, nor what was built on that.

A replica that is merely behind the log has reached its own version everywhere, and gets only the changes.

Read `messages.py` first, then `pulling.py` for the member and `sending.py` for the others.
"""
