"""CAN, as an overlay: about the square root of n hops, on a number of links that does not grow with the ring.

A position is read as a fraction, and that line is laid along a Hilbert curve through a square. An arc is then
a few neighbouring cells, in `square`. A node links to the owners of the cells beside its own, and a lookup
goes to the link whose cells are nearest its target, in `links`. The links do not tile the ring as fingers do,
so its totals come by a tree, in `sums`.

The cells are only a rough picture of an arc. Where no link is nearer than the lookup has been already, it
takes a step along the ring instead.
"""

from kvstore.ring.can.links import Can

__all__ = ["Can"]
