"""What must hold. `witness` and `durability` see into every node and disk as a run goes on.

`linearizability` and `scans` judge a history afterwards, and serve the runs on real processes too.
"""
