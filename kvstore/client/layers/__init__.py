"""Layers: what programs commonly build on an ordered store, made of nothing but its public operations.

`tuples.py` encodes keys. `lock.py` is a queue of expiring keys. `spread.py` places a prefix by hash.
`space.py` keeps points along the curve of `hilbert.py`. The last two store their parameters through
`parameters.py`, and read many ranges at once through `scans.py`. All that needs the cluster is a plan, to
which `async_layers.py` gives a public form.

Invariant: the keys that a layer writes are a stored format, which `docs/key-layers.md` describes. Programs in
other languages follow it, so it does not change.
"""
