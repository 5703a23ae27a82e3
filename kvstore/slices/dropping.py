"""Who may drop a replica's keys, and when. Only the node that holds them does, and never on another's order.

It does so on *proof*: a descriptor of a later generation that holds the replica's first key, and

- is of the same slice, but without this node. It was removed: a voter only once a majority of the rest had
  caught up, except in a recovery. Or
- is of another slice. The replica was absorbed by a merge, or an operator had its range founded anew.

The proof may come from the node's own log or from any peer, since every descriptor was once true. Three
things keep it from coming too early:

- A node that has not applied a split yet would drop both halves on proof about the left. So the left half
  makes no new descriptor until the right has committed an entry of its own; see `placement.splits`.
- A frozen replica stays while its left neighbour on this node may still apply the merge.
- While a recovery is ordered, a whole replica stays if the proof's own majority is lost, since it may be the
  last copy. For the same reason it takes nobody's word that such a removal in its log is committed. If a
  newer copy is left, that is recovered, and makes a proof that counts.

`Replicas` then ends the replica and keeps the proof, and `sweeper` deletes the keys that no replica claims.

Keys are given up in three other ways:

- An operator's `--refound` ends this node's replicas of that range.
- A replica ends when it finds that its slice was recovered without it.
- A replica lets a leader's copy overwrite it, if the log can no longer catch it up. It then lacks a committed
  entry, which a majority without it has. See `copy_receiver`. It also asks for that if its keys are damaged
  and another replica has shown that it has them; see `mending` and `comparing`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator

from kvstore.raft.log import EntryId
from kvstore.raft.messages import RaftMessage
from kvstore.slices.commands import LEAP, SetMembers
from kvstore.slices.descriptor import Descriptor, lacks_majority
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


def removal_in_doubt(log: StoredLog, commit: int, node_id: str, lost: Collection[str]) -> int | None:
    """The index of a logged entry that would remove this node, and leave the slice without a majority."""
    for index, change in logged_changes(log, commit):
        stays = any(peer.id == node_id for peer in change.voters + change.learners)
        if not stays and lacks_majority(change.voters, lost):
            return index
    return None
