"""What operators ask for: the view of the cluster, decommissioning, recovery, and finishing an upgrade.

No node knows the whole cluster, so each of these starts with a *census*:

    asking node   AskReport    down a tree of fingers, and directly to the members that the tree missed
    every node    NodeReport   its position, and the descriptor and state of each of its replicas

Invariants:

- A census is not of one instant, and may miss nodes. So it only ever starts work, which slices then do
  through their own logs.
- Nothing here loses data unless an operator has ordered a recovery, and then no more than is already gone.

Read `census.py` first, then `admin.py`.
"""
