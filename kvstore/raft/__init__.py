"""Raft: a few nodes agree on one log, though some of them crash and messages get lost.

This package does no I/O and knows nothing of keys. Its owner feeds a `Raft` with messages and ticks, gives it
a `Log` and an `Environment`, and applies the entries up to `commit`. What an entry says is opaque here.

Electing a leader, once a voter has heard none for about a second:

    candidate   AskVote(pre)     would you vote for me? It binds nobody, so a stray node deposes no leader.
    voter       Vote(pre)
    candidate   AskVote          in a new term
    voter       Vote             a majority of these makes it the leader

Replicating, for as long as the term lasts:

    leader      Append           entries, and the id of the one before them
    follower    Appended         they are on my disk. With a majority of these, they are committed.
                or Mismatch      I lack the one before; go back, or have my owner send a copy
    leader      Heartbeat        the commit index, and a round number
    follower    HeartbeatReply   the round, which confirms that the leader still leads
    leader      TakeOver         stand for election now; this is how a leader hands over

A member whose disk has lost something is *amnesic*: it may have cast votes and acknowledged entries that it
no longer knows of. Its vote then counts only if every voter votes alike, and it takes no entries before this:

    follower    HeartbeatReply   I am amnesic
    leader      Readmit          the others have confirmed me since; you count again from my last entry

Invariants:

- **What is on disk before a message leaves.** A real `AskVote` or `Vote` leaves only once the term and the
  vote are flushed, and an `Appended` only once the entries are. A leader counts its own entries only once
  they are flushed. Nothing else promises anything, so all else leaves at once. See `Raft._send_vote`,
  `Raft.acknowledge` and `Leadership.replicate`.
- A term is won at most once, and a committed entry is in the log of every later leader.
- Members change one at a time, when the owner applies the entry and calls `Raft.configure`. Each list of
  members has a number, its *generation*. The next change waits until a majority has the last on disk.

Read `member.py` first, then `raft.py` for elections and following, and `leadership.py` for leading.
"""
