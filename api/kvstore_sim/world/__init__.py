"""The virtual world. It runs real nodes, and judges nothing. Read `clock.py` first, then `cluster.py`."""
