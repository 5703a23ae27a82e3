"""The HTTP interface. A request goes through these in order:

1. `port` and `connection` accept it, within the limits on connections, and aiohttp parses it.
2. `adapter` makes a `request.Request` of it. A peer's WebSocket goes to `peer_endpoint` instead.
3. `router` finds its route, and checks that it is meant for here (`misrouting`), its origin, its token and
   its parameters.
4. The route's handler reads the body, waits for capacity (`limits`, `page_slots`), and asks the node.
5. `replies` encodes the answer, and the router writes it to the request's connection.

Steps 3 to 5 know nothing of aiohttp, and take time only from the node's loop and `Service.timer`. So any
parser can feed them, and the simulator runs them as they are.

Invariants: nothing is asked of the node until the whole request has been checked. Every error is a `Failure`,
whose code decides the status.

Read `router.py` first, which lists the routes.
"""
