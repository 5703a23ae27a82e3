"""The Chord# ring: it finds the node that owns a position, in about log2 n hops.

A *position* is a segment and a key. Keys are not hashed, so fingers cannot be placed by arithmetic on them.
They count nodes instead: finger `i` is the finger `i - 1` of finger `i - 1`.

Each node, again and again and with no agreement from anyone:

1. asks its successor for that one's neighbours, and corrects its own (`neighbours`);
2. refreshes its `overlay`: by default its `fingers`, with a near stand-in for each (`chord`, `proximity`);
3. introduces itself to a node that it once knew, which is how rings join and heal (`known_peers`).

On these run `lookup`, which finds an owner, and `tree`, which puts a question to a whole arc. `switching`
goes from one overlay to another.

Invariant: the ring is only eventually right, so it never grants the right to read or write. A wrong ring
costs time and no data.

Read `position.py` first, then `ring.py`. `docs/routing.md` has the figures.
"""
