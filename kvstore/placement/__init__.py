"""Where slices should be, and getting them there.

The ring gives each slice a *target*: its voters, its leader, and where it should be cut or joined. Nobody
stores that. Each slice's leader works it out about once a second, and then takes one step toward it:

    leader      Announce   my descriptor, to the slice's members and to the ring's owners of its keys
    each        Placed     my position and my neighbours'

and then the first of these that is due:

    split       a node's position lies inside the slice                       `splits`
    move        the voters are not the target's                               `moves`
    spread      this node leads far more writes than another voter              `leading`
    merge       no position separates the slice from its left neighbour       `merges`
    hand over   another voter's position starts the slice

`balance` never touches a slice. It changes the node's position, by the bytes and the `traffic` of its `arc`,
and targets follow. So do `zones`, whose positions a node takes in `roles`.

Invariants:

- Every step is an entry in the slice's own log, so a wrong target costs time and no data.
- A slice never has fewer whole copies for a move: the new voter has caught up before the old one goes.
- No finished move leaves a slice less safe against the loss of a zone, unless a voter was lost or a zone has
  gone.
- Nothing changes while a member has been silent for less than `replace_after`.

Read `target.py` first, then `steering.py`.
"""
