"""The simulator: the node's own code on a virtual clock, network and disk. A seed replays a run exactly.

    world/       time, processes, links and disks, and a `Cluster` of whole nodes on them
    checkers/    what must hold: at every step, and of the clients' history afterwards
    workloads/   clients, which keep that history. Those on the SDK go through the real HTTP handlers.
    faults/      what goes wrong, and when
    routing/     the ring alone, at thousands of nodes
    cli/         `kvstore simulate`

A run starts a ring, sets clients and faults on it, lets it settle, and checks it. The first checker to object
ends the run with a `Violation`.

Invariant: all chance comes from the seed. Nothing here or in a node reads real time, or depends on the order
of a set.

Read `run.py` first.
"""
