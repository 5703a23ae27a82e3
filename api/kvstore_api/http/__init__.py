"""The HTTP interface. A request goes through these in order:

1. `port` and `connection` accept it, within the limits on connections.
2. `router` finds its route, and checks that it is meant for here (`detours`), its origin, its token and
   its parameters.
3. The route's handler reads the body, waits for its turn (`limits`, `turns`), and asks the node.
4. `replies` writes the answer.

A peer's WebSocket comes in the same way, and `reception` takes it.

Invariants: nothing is asked of the node until the whole request has been checked. Every error is a `Failure`,
whose code decides the status.

Read `router.py` first, which lists the routes.
"""
