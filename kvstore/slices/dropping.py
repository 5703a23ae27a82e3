"""Who may drop a replica's keys, and when. Only the node that holds them does, and never on another's order.

It does so on *proof*: a descriptor of a later generation that holds the replica's first key, and

- is of the same slice, but without this node. It was removed: a voter only once a majority of the rest had
  caught up, except in a recovery. Or
- is of another slice. The replica was absorbed by a merge, or an operator had its range founded anew.

The proof may come from the node's own log or from any peer, since every descriptor was once true. Two things
keep it from coming too early:

- A node that has not applied a split yet would drop both halves on proof about the left. So the left half
  makes no new descriptor until the right has committed an entry of its own; see `placement.splits`.
- A frozen replica stays while its left neighbour on this node may still apply the merge.

`Replicas` then ends the replica and keeps the proof, and `sweeper` deletes the keys that no replica claims.

Keys are given up in two other ways. An operator's `--refound` ends this node's replicas of that range. And a
replica lets a leader's copy overwrite it, if the log can no longer
catch it up. It then lacks a committed entry, which a majority without it has. See `copy_receiver`. It also
asks for that if its keys are damaged and another replica has shown that it has them; see `mending` and
`comparing`.
"""

from __future__ import annotations

from kvstore.slices.descriptor import Descriptor


def is_proof_against(proof: Descriptor, held: Descriptor, node_id: str) -> bool:
    """Whether `proof` shows that `held` was absorbed, or that `node_id` was removed from it."""
    if proof.generation <= held.generation or held.span.start not in proof.span:
        return False
    return proof.id != held.id or not proof.has_member(node_id)


def is_needed_for_a_merge(held: Descriptor, left: Descriptor | None) -> bool:
    """Whether `left`, this node's replica of the slice that `held` is frozen for, may yet absorb it."""
    return bool(held.frozen and left and left.generation <= held.frozen.left_generation)
