"""When a replica *retires*: it takes no more part in its slice, and waits for `dropping` to end it.

It does so on *proof*: a descriptor of a later generation that holds the replica's first key, and

- is of the same slice, but without this node. It was removed: a voter only once a majority of the rest had
  caught up, except in a recovery. Or
- is of another slice. The replica was absorbed by a merge, or an operator had its range founded anew.

The proof may come from any peer, since every descriptor was once true. It may also come from the replica's
own log, but a replica never applies its own removal. So a retired replica is on disk just what it was before,
and a recovery can go on from it. Two things keep proof from coming too early:

- A node that has not applied a split yet would retire both halves on proof about the left. So the left half
  makes no new descriptor until the right has committed an entry of its own; see `placement.splits`.
- A frozen replica stays while its left neighbour on this node may still apply the merge.

A replica also retires when it finds that its slice went on without it: by a recovery, or while its directory
was rolled back. Its own descriptor then stands in for the proof.
"""

from __future__ import annotations

from collections.abc import Iterator

from kvstore.raft.log import EntryId
from kvstore.raft.messages import RaftMessage
from kvstore.slices.commands import LEAP, SetMembers
from kvstore.slices.descriptor import Descriptor
from kvstore.slices.stored_log import StoredLog


def is_proof_against(proof: Descriptor, held: Descriptor, node_id: str) -> bool:
    """Whether `proof` shows that `held` was absorbed, or that `node_id` was removed from it."""
    if proof.generation <= held.generation or held.span.start not in proof.span:
        return False
    return proof.id != held.id or not proof.has_member(node_id)


def is_needed_for_a_merge(held: Descriptor, left: Descriptor | None) -> bool:
    """Whether `left`, this node's replica of the slice that `held` is frozen for, may yet absorb it."""
    return bool(held.frozen and left and left.generation <= held.frozen.left_generation)


def missed_a_recovery(held: Descriptor, last: EntryId, message: RaftMessage) -> bool:
    """Whether `message` comes from a slice that was recovered without this replica, whose log ends in `last`.

    What it has applied may have been undone, so it must start again with a copy. A frozen one may still be
    needed for a merge.
    """
    leapt = message.generation > held.generation + LEAP // 2 and message.term > last.term + LEAP // 2
    return leapt and not held.frozen


def logged_changes(log: StoredLog, commit: int) -> Iterator[tuple[int, SetMembers]]:
    """The changes of members that are not known to be committed, by index. Raises `Damaged`."""
    for index in range(max(commit, log.base.index) + 1, log.last.index + 1):
        if isinstance(command := log.entry(index).command, SetMembers):
            yield index, command
